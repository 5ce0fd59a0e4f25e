"""A run's analyses, or its reanalysis, as data to learn from."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import torch
from torch import Tensor

from firstguess.config.training import TrainSettings
from firstguess.forecast.learned import WEIGHTS, read_network
from firstguess.forecast.transport import Resampler
from firstguess.store.layout import ANALYSIS, sha256
from firstguess.store.reading import StoredCycle, open_cycles
from firstguess.store.reanalysis import spin_up_times
from firstguess.training.dataset import Dataset
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, open_archive
from firstguess_obsproc.grid import Grid

SPIN_UP = timedelta(days=2)


class Settled(Dataset):
    """An archive, less the times that a reanalysis in it flags as spin-up."""

    def _split(self, times: Sequence[datetime], settings: TrainSettings) -> None:
        paths = (path for given in settings.archive for path in (given, *given.glob("*/")))
        if not (settled := sorted(set(times).difference(*map(spin_up_times, paths)))):
            raise InputError(f"{self.name}: all its times are spin-up; reanalyse a longer run")
        super()._split(settled, settings)


class Reanalysis(Settled):
    """Of a run, on the grid of the model that made its latest cycle."""

    def __init__(self, directory: Path, settings: TrainSettings) -> None:
        self.weights = _weights(open_cycles(directory)[-1])
        network = read_network(self.weights or WEIGHTS)
        its = {"channels": [channel.name for channel in network.channels]}
        hours = {"step_hours": network.step // timedelta(hours=1)}
        super().__init__(settings.model_copy(update=its | hours), network.grid)

    def read(self, time: datetime, grid: Grid | None = None) -> Tensor:
        return _shown(self._archive.read(time, self.channels), grid or self.grid)


class Analyses(Dataset):
    """On the grid of the model that made the latest of them."""

    def __init__(self, directory: Path, settings: TrainSettings) -> None:
        cycles = open_cycles(directory)
        record = cycles[-1].record()
        self.weights = _weights(cycles[-1])
        network = read_network(self.weights or WEIGHTS)
        self.name, self.step = str(directory), network.step
        self.grid, self.channels = network.grid, network.channels
        if timedelta(hours=(hours := record["settings"]["interval"])) != self.step:
            raise InputError(
                f"{directory}: its analyses are {hours} h apart, and its model's step is not; "
                "learn from a run with an analysis at every step"
            )
        settled = datetime.fromisoformat(record["start"]) + SPIN_UP
        self._cycles = {
            cycle.time: cycle
            for cycle in cycles
            if cycle.time >= settled and cycle.record()["status"] == "analysed"
        }
        if not self._cycles:
            raise InputError(
                f"{directory}: has no analysis after its first {SPIN_UP.days} days; run it further"
            )
        archive = open_archive(cycles[-1].file(ANALYSIS))
        self.archive_grid = archive.grid
        if not set(self.channels) <= set(archive.channels):
            raise InputError(
                f"{directory}: holds only some of its model's channels; "
                "learn from a run that leaves `channels` unset"
            )
        self._split(list(self._cycles), settings)

    def read(self, time: datetime, grid: Grid | None = None) -> Tensor:
        archive = open_archive(self._cycles[time].file(ANALYSIS))
        return _shown(archive.read(time, self.channels), grid or self.grid)


def _shown(fields: Fields, grid: Grid) -> Tensor:
    """As a network is shown them in a cycle."""
    values = torch.from_numpy(fields.values).permute(1, 2, 0).contiguous()
    return Resampler(fields.grid, grid)(values[None])[0]


def _weights(cycle: StoredCycle) -> Path | None:
    """None for the bundled ones."""
    record = cycle.record()
    if (model := record["settings"]["model"]) != "bundled":
        raise InputError(
            f"{cycle.path.parent}: was made with {model}, and only a run of the bundled "
            "model or of a trained one can be learned from"
        )
    if not record["settings"]["weights"]:
        return None
    path = Path(record["settings"]["weights"])
    if not path.is_file() or sha256(path) != record["digests"]["weights"]:
        raise InputError(
            f"{path}: the weights that made {cycle.path} are gone or changed; "
            "put them back, or work in the folder where the run was started"
        )
    return path
