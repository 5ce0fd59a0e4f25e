"""Latent-EnSF's weather experiment: an archive as the truth, seen daily at 18 x 9 points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count, takewhile
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from firstguess.config.loading import load_settings
from firstguess.config.training import TrainSettings
from firstguess.core.errors import unknown
from firstguess.core.state import State
from firstguess.forecast.learned import load_learned
from firstguess.forecast.model import Model
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import load_autoencoder
from firstguess.observing.observed import Observed
from firstguess.training.course import generator_for
from firstguess.training.dataset import Dataset, area_mean, evenly
from firstguess.training.networks import fixed_network
from firstguess.training.run import train
from firstguess.twin import methods
from firstguess.twin.cache import cached
from firstguess.twin.experiment import MAX_CYCLES, forecast
from firstguess.twin.options import Size
from firstguess.twin.reports import observe, stations
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive

DAY = timedelta(days=1)
NOISE = 0.1  # of a channel's deviation from its mean map
TUNING = methods.Tuning(half_width_km=900, inflation=1.0)  # chosen on days of the training period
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
    first = data.starts(DAY // data.step, held_out=True)[0]
    days = takewhile(set(data.held_out).__contains__, (first + k * DAY for k in count()))
    return score(prepare(data, forecasting, size), list(days), method, seed, size)


@dataclass(frozen=True)
class Prepared:
    """All that comes from the training period."""

    data: Dataset
    model: Model
    autoencoder: Callable[[], Autoencoder]  # trains it, if need be
    network: Observed
    climate: Tensor  # (channel, lat, lon)
    errors: Tensor  # (sample, channel, lat, lon), of one day's forecasts


def prepare(data: Dataset, forecasting: TrainSettings, size: Size) -> Prepared:
    starts = evenly(data.starts(DAY // data.step), _ERRORS)
    states = torch.cat([_state(data, time).values for time in starts])
    climate, encoding = states.mean(0), _encoding(forecasting, len(data.channels), size)
    places = fixed_network(encoding, data.grid, data.channels)
    deviation = (states - climate).square().mean((0, 2, 3)).sqrt()

    def weights(settings: TrainSettings) -> Path:
        source = f"{data.training[-1]} {states.double().sum((2, 3)).tolist()}"
        return cached(size.cache, "era5", source, settings, train)

    model = load_learned(weights(forecasting), None, None)
    errors = [_state(data, t + DAY).values - _day(model, _state(data, t)).values for t in starts]
    return Prepared(
        data,
        model,
        lambda: load_autoencoder(weights(encoding), data.grid, data.channels),
        stations(places, data.grid, NOISE * deviation),
        climate,
        torch.cat(errors),
    )


def score(
    case: Prepared, days: Sequence[datetime], method: str, seed: int, size: Size
) -> dict[str, Any]:
    """From the first day's true state. The first quarter of the days is not scored."""
    data, names = case.data, [channel.name for channel in case.data.channels]
    shown = next((names.index(name) for name in ("z500", "msl") if name in names), 0)
    analysis = methods.choose(method, case.model, TUNING, case.autoencoder)
    members, rows = size.members or MEMBERS[size.preset], []
    ensemble, start = _state(data, days[0]), perf_counter()
    for number, day in enumerate(days[1:][: size.cycles], seed * MAX_CYCLES):
        order = torch.randperm(max(len(case.errors), members), generator=generator_for(number))
        drawn, truth = case.errors[order[:members] % len(case.errors)], _state(data, day).values
        ensemble = _day(case.model, ensemble)
        ensemble = ensemble.with_values(ensemble.values + drawn - drawn.mean(0))
        ensemble = analysis(ensemble, observe(case.network, truth, number), number)
        misses = (ensemble.mean().values - truth, ensemble.spread().values, case.climate - truth)
        rows.append([_rms(miss[0, shown], data) for miss in misses])
    rmse, spread, climatology = torch.tensor(rows[len(rows) // 4 :]).mean(0).tolist()
    return {
        "dimension": case.climate.numel(),
        "members": members,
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


@torch.no_grad()
def _day(model: Model, state: State) -> State:
    for _ in range(DAY // model.step):
        state = forecast(model, state)
    return state


def _rms(field: Tensor, data: Dataset) -> float:
    return float(area_mean(field.square()[..., None], data.grid).sqrt())
