"""From settings and an archive to a bundle."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from firstguess.config.training import TrainSettings
from firstguess.covariance.statistics import Statistics, write_statistics
from firstguess.store.reading import open_cycles
from firstguess.training import decoder, forecast
from firstguess.training.analyses import Analyses, Settled
from firstguess.training.dataset import Dataset
from firstguess.training.latent_data import autoencoder_plan, ldnet_plan
from firstguess.training.loop import process_group
from firstguess.training.plan import Scores, execute
from firstguess_obsproc.errors import InputError

_PLANS = {
    "forecast": forecast.plan,
    "autoencoder": autoencoder_plan,
    "ldnet": ldnet_plan,
    "decoder": decoder.plan,
}


def train(settings: TrainSettings) -> Scores:
    """Train, or go on from the checkpoint. Only the first process returns the held-out scores."""
    check_out(settings.out)
    if settings.kind == "errors" and settings.from_run:
        return _save_errors(settings.from_run, settings.out)
    with process_group(settings) as group:
        torch.manual_seed(settings.seed)
        if settings.simulate_days:
            from firstguess.training.simulation import simulate

            simulate(settings.archive[0], settings.simulate_days, group.rank, group.size)
            group.wait()
        source: dict[str, Any]
        if settings.from_run:
            data: Dataset = Analyses(settings.from_run, settings)
            source = {"run": settings.from_run.name}
        else:
            data = Settled(settings)
            source = {"archive": [path.name for path in settings.archive]}
        plan = _PLANS[settings.kind](data, settings, group)
        return execute(plan, settings, group, source | periods(data))


def check_out(out: Path) -> None:
    if out.exists():
        raise InputError(f"{out}: exists already; remove it, or choose another --out")
    out.parent.mkdir(parents=True, exist_ok=True)


def _save_errors(directory: Path, out: Path) -> Scores:
    """The error statistics that a run has learned, for other runs to start from."""
    learned = Statistics.from_memory(open_cycles(directory)[-1].restart().memory)
    if not (learned and learned.cycles >= 0.5):
        raise InputError(f"{directory}: has learned no errors yet; run it further")
    write_statistics(out, learned, {"run": directory.name})
    return {"learned from": {"cycles": learned.cycles}}


def periods(data: Dataset) -> dict[str, Any]:
    parts = {"training": data.training, "held_out": data.held_out}
    return {
        name: {"first": times[0].isoformat(), "last": times[-1].isoformat(), "states": len(times)}
        for name, times in parts.items()
        if times
    }
