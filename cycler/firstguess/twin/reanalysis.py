"""Latent-EnSF's weather experiment: an archive as the truth, seen daily at 18 x 9 points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from itertools import count, takewhile
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from firstguess.analysis.method import Analysis
from firstguess.config.loading import load_settings
from firstguess.config.training import TrainSettings
from firstguess.core.errors import unknown
from firstguess.core.state import State
from firstguess.forecast.learned import load_learned
from firstguess.forecast.model import Model
from firstguess.forecast.persistence import Persistence
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import load_autoencoder
from firstguess.training.course import generator_for
from firstguess.training.dataset import Dataset, area_mean, evenly
from firstguess.training.networks import fixed_network
from firstguess.training.run import train
from firstguess.twin import methods
from firstguess.twin.experiment import MAX_CYCLES, Experiment, cycle, forecast
from firstguess.twin.interpolation import OptimalInterpolation
from firstguess.twin.options import Size
from firstguess.twin.reports import stations
from firstguess.twin.trained import cached
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive

DAY = timedelta(days=1)
NOISE = 0.1  # of a channel's deviation from its mean map
# Both were chosen on days of the training period.
TUNING = methods.Tuning(half_width=900, inflation=1.0)
OI_KM = (3000, 1600)  # optimal interpolation's half-width and length
MEMBERS = {"quick": 6, "default": 40, "paper": 100}
_ERRORS = 128  # daily forecast errors of the training period, which perturb the members

# For each size, what differs from the presets train-era5 and train-autoencoder.
_FORECAST: dict[str, dict[str, Any]] = {
    "quick": {"network": {"patch": 2, "width": 16, "depth": 1}, "stages": [{"updates": 10}]},
    "default": {},
    "paper": {"network": {"patch": 2, "width": 384, "depth": 8}, "stages": [{"updates": 100_000}]},
}
_AUTOENCODER: dict[str, dict[str, Any]] = {
    "quick": {
        "autoencoder": {"rows": 12, "latents": [2, 2], "width": 8},
        "stages": [{"updates": 10}],
    },
    "default": {"stages": [{"updates": 400}]},
    "paper": {
        "autoencoder": {"rows": 72, "latents": [0, 0, 32], "width": 128, "depth": 3},
        "stages": [{"updates": 100_000}],
    },
}


def run(method: str, seed: int, size: Size) -> dict[str, Any]:
    """Networks learn from all but the archive's last calendar month, which is then analysed."""
    if method not in methods.METHODS:
        raise unknown("method", method, methods.METHODS)
    if not size.archive:
        raise InputError("the twin era5 needs global six-hourly fields: give --archive")
    last = open_archive(size.archive).times[-1]
    common = {"archive": size.archive, "hold_out_from": last.replace(day=1, hour=0, minute=0)}
    forecasting = load_settings(TrainSettings, "train-era5", common | _FORECAST[size.preset])
    data = Dataset(forecasting)
    first, held_out = data.starts(DAY // data.step, held_out=True)[0], set(data.held_out)
    days = list(takewhile(held_out.__contains__, (first + k * DAY for k in count(1))))
    days = days[: size.cycles]

    starts = evenly(data.starts(DAY // data.step), _ERRORS)
    states = torch.cat([_state(data, time).values for time in starts])
    climate, encoding = states.mean(0), _encoding(forecasting, len(data.channels), size)
    places = fixed_network(encoding, data.grid, data.channels)
    deviation = (states - climate).square().mean((0, 2, 3)).sqrt()
    members = size.members or MEMBERS[size.preset]

    def weights(settings: TrainSettings) -> Path:
        source = f"{data.training[-1]} {states.double().sum((2, 3)).tolist()}"
        return cached(size.cache, "era5", source, settings, train)

    def autoencoder() -> Autoencoder:
        return load_autoencoder(weights(encoding), data.grid, data.channels)

    if method == "oi":
        samples = torch.cat([_state(data, time).values for time in evenly(data.training, 1000)])
        analysis: Analysis = OptimalInterpolation(samples, data.grid, places, *OI_KM)
        model: Model = Persistence(data.grid, data.channels, DAY)
    else:
        model = load_learned(weights(forecasting), None, None)
        analysis = methods.choose(method, model, TUNING, autoencoder)
    truths = (_state(data, day) for day in days)
    network = stations(places, data.grid, NOISE * deviation)
    perturb = _model_error(model, data, starts, members)
    experiment = Experiment(
        model, _state(data, first), truths, len(days), network, seed * MAX_CYCLES, perturb=perturb
    )
    sizes = {"dimension": climate.numel(), "members": members}
    return sizes | _scores(experiment, analysis, climate)


def _model_error(
    model: Model, data: Dataset, starts: Sequence[datetime], members: int
) -> Callable[[State, int], State]:
    """Make `members` backgrounds, by adding the errors of one-day forecasts from `starts`."""
    forecasts = (forecast(model, _state(data, time), time + DAY) for time in starts)
    errors = torch.cat([_state(data, state.time).values - state.values for state in forecasts])

    def perturb(background: State, seed: int) -> State:
        order = torch.randperm(max(len(errors), members), generator=generator_for(seed))
        drawn = errors[order[:members] % len(errors)]
        return background.with_values(background.values + drawn - drawn.mean(0))

    return perturb


def _scores(experiment: Experiment, analysis: Analysis, climate: Tensor) -> dict[str, Any]:
    """Area-weighted errors of one channel. The first quarter of the days is not scored."""
    names = [channel.name for channel in experiment.ensemble.channels]
    shown = next((names.index(name) for name in ("z500", "msl") if name in names), 0)
    rows, start = [], perf_counter()
    for truth, ensemble in cycle(experiment, analysis):
        true, grid = truth.values, truth.grid
        misses = (ensemble.mean().values - true, ensemble.spread().values, climate - true)
        rows.append([float(area_mean(x[0, shown, ..., None] ** 2, grid).sqrt()) for x in misses])
    rmse, spread, climatology = torch.tensor(rows[len(rows) // 4 :]).mean(0).tolist()
    return {
        "cycles": len(rows),
        "channel": names[shown],
        "rmse": rmse,
        "spread": spread,
        "seconds": perf_counter() - start,
        "climatology_rmse": climatology,
        "daily_rmse": [row[0] for row in rows],
    }


def _encoding(forecasting: TrainSettings, channels: int, size: Size) -> TrainSettings:
    fitting = {"latents": [min(channels, 32)] * 4, "width": min(8 * channels, 48)}
    keys = {"autoencoder": fitting, "lattice": [9, 18], "noise": NOISE} | _AUTOENCODER[size.preset]
    keys |= {"archive": forecasting.archive, "hold_out_from": forecasting.hold_out_from}
    return load_settings(TrainSettings, "train-autoencoder", keys)


def _state(data: Dataset, time: datetime) -> State:
    return State(data.state(time).permute(2, 0, 1)[None], data.grid, data.channels, time)
