"""Latent-EnSF's weather experiment: an archive as the truth, seen daily at 18 x 9 points."""

from __future__ import annotations

from datetime import datetime, timedelta
from itertools import count, takewhile
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from firstguess.config.loading import load_settings
from firstguess.config.training import TrainSettings
from firstguess.core.state import State
from firstguess.forecast.learned import load_learned
from firstguess.forecast.model import Model
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import load_autoencoder
from firstguess.training.dataset import Dataset, area_mean, evenly
from firstguess.training.networks import fixed_network
from firstguess.training.plan import generator_for
from firstguess.training.run import train
from firstguess.twin import methods
from firstguess.twin.experiment import MAX_CYCLES, Analysis, Experiment, cycle
from firstguess.twin.interpolation import OptimalInterpolation
from firstguess.twin.options import Options
from firstguess.twin.trained import cached
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive

DAY = timedelta(days=1)
NOISE = 0.1  # of a channel's deviation from its mean map
METHODS = (*methods.METHODS, "oi-cycled")
# These were chosen on January, with networks that had learned only December.
TUNING = methods.Tuning(half_width=900, inflation=1.0)
OI = (6000, 0.85)  # optimal interpolation's half-width in km, and its zonal share
# The share kept of a forecast's departure from the climate: between stations it has little skill.
_DAMPING = 0.3
_GAINS = {"latent-ensf": 0.5, "latent-letkf": 0.5, "vae-3dvar": 0.5}  # the hybrid gain's weights
_OTHER_GAIN = 0.12
MEMBERS = {"quick": 6, "default": 40, "paper": 100}
_ERRORS = 128  # states or daily forecast errors of the training period, which perturb the members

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


def run(twin: str, method: str, seed: int, options: Options) -> dict[str, Any]:
    """Networks learn from all but the archive's last calendar month, which is then analysed."""
    if not options.archive:
        raise InputError("the twin era5 needs global six-hourly fields: give --archive")
    last = open_archive(options.archive).times[-1]
    common = {"archive": options.archive, "hold_out_from": last.replace(day=1, hour=0, minute=0)}
    forecasting = load_settings(TrainSettings, "train-era5", common | _FORECAST[options.preset])
    data = Dataset(forecasting)
    first, held_out = data.starts(DAY // data.step, held_out=True)[0], set(data.held_out)
    days = list(takewhile(held_out.__contains__, (first + k * DAY for k in count(1))))
    days = days[: options.cycles]

    starts = evenly(data.starts(DAY // data.step), _ERRORS)
    states = torch.cat([_state(data, time) for time in starts])
    climate, encoding = states.mean(0), _encoding(forecasting, len(data.channels), options)
    places = fixed_network(encoding, data.grid, data.channels)
    deviation = (states - climate).square().mean((0, 2, 3)).sqrt()
    members = options.members or MEMBERS[options.preset]

    def weights(settings: TrainSettings) -> Path:
        source = f"{data.training[-1]} {states.double().sum((2, 3)).tolist()}"
        return cached(options.cache, "era5", source, settings, train)

    def autoencoder() -> Autoencoder:
        return load_autoencoder(weights(encoding), data.grid, data.channels)

    def interpolation() -> OptimalInterpolation:
        samples = torch.cat([_state(data, time) for time in evenly(data.training, 1000)])
        return OptimalInterpolation(samples, data.grid, places, *OI)

    model = None if method == "oi" else load_learned(weights(forecasting), None, None)
    errors, damping = (1 - _DAMPING**2) ** 0.5 * (states - climate), _DAMPING
    name = "none" if method.startswith("oi") else method
    analysis = methods.choose(name, data.grid, places, TUNING, autoencoder)
    if model is None:
        analysis = interpolation()
    elif method == "none" or method.endswith("-published"):  # with no help, as in the paper
        forecasts = torch.cat([_next_day(model, _state(data, time), time) for time in starts])
        errors, damping = torch.cat([_state(data, time + DAY) for time in starts]) - forecasts, 1
    else:
        analysis = _with_hybrid_gain(analysis, _GAINS.get(method, _OTHER_GAIN), interpolation())

    def forecast(ensemble: Tensor, day: int) -> Tensor:
        """Forecasts are damped toward the climate, and errors of the training period are added."""
        ensemble = ensemble if model is None else _next_day(model, ensemble, first + day * DAY)
        generator = generator_for(seed * MAX_CYCLES + day)
        order = torch.randperm(max(len(errors), members), generator=generator)
        drawn: Tensor = errors[order[:members] % len(errors)]
        return torch.lerp(climate, ensemble, damping) + drawn - drawn.mean(0)

    truths, error = (_state(data, day)[0] for day in days), NOISE * deviation
    observing = (places, error[places // climate[0].numel()], seed * MAX_CYCLES)
    experiment = Experiment(forecast, _state(data, first), truths, len(days), *observing)
    sizes = {"dimension": climate.numel(), "members": members}
    return sizes | _scores(experiment, analysis, data, climate)


def _next_day(model: Model, values: Tensor, time: datetime) -> Tensor:
    state = State(values, model.grid, model.channels, time)
    while state.time < time + DAY:
        state = model([state])
    return state.values


def _with_hybrid_gain(analysis: Analysis, share: float, static: OptimalInterpolation) -> Analysis:
    """As in a run, take a share of a method's increment, and analyse the departures that remain."""

    def analyse(members: Tensor, y: Tensor, places: Tensor, error: Tensor, seed: int) -> Tensor:
        moved = members.lerp(analysis(members, y, places, error, seed=seed), share)
        return static.corrected(moved.flatten(1), y, error).view(moved.shape)

    return analyse


def _scores(
    experiment: Experiment, analysis: Analysis, data: Dataset, climate: Tensor
) -> dict[str, Any]:
    """Area-weighted errors of one channel. The first quarter of the days is not scored."""
    names = [channel.name for channel in data.channels]
    shown = next((names.index(name) for name in ("z500", "msl") if name in names), 0)
    rows, start = [], perf_counter()
    for truth, members in cycle(experiment, analysis):
        misses = (members.mean(0) - truth, members.std(0), climate - truth)
        rows.append([float(area_mean(x[shown, ..., None] ** 2, data.grid).sqrt()) for x in misses])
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


def _encoding(forecasting: TrainSettings, channels: int, options: Options) -> TrainSettings:
    fitting = {"latents": [min(channels, 32)] * 4, "width": min(8 * channels, 48)}
    keys = {"autoencoder": fitting, "lattice": [9, 18], "noise": NOISE} | _AUTOENCODER[
        options.preset
    ]
    keys |= {"archive": forecasting.archive, "hold_out_from": forecasting.hold_out_from}
    return load_settings(TrainSettings, "train-autoencoder", keys)


def _state(data: Dataset, time: datetime) -> Tensor:
    return data.state(time).permute(2, 0, 1)[None]
