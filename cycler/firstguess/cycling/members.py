"""What forecasts the members, where that is not the run's own model."""

from __future__ import annotations

import logging

from firstguess.config.cycle import CycleSettings
from firstguess.forecast.carried import Sharing, analysed_channels
from firstguess.forecast.model import DEFAULT_GRID, Model
from firstguess.forecast.persistence import Persistence
from firstguess.forecast.registry import load_model
from firstguess.forecast.surrogate import Surrogate
from firstguess_obsproc.channels import DEFAULT_CHANNELS
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields.archive import describe
from firstguess_obsproc.grid import Grid

log = logging.getLogger(__name__)

_FINEST_DEFAULT = 1.0  # degrees
_ON_ANY_GRID = ("bundled", "persistence")


def ensemble_model(settings: CycleSettings, model: Model) -> tuple[Model, str]:
    """A model of the analysed channels, and a few words on it for the log and the report."""
    channels, name = analysed_channels(model), settings.ensemble.model
    if not channels:
        raise InputError("every channel is carried and none is analysed: add one to `channels`")
    grid, carries = _grid(settings, model), channels != model.channels

    if name is None and settings.model in _ON_ANY_GRID:
        if grid != model.grid or carries:
            model = load_model(settings.model, settings.weights, grid, channels, settings.device)
        return model, settings.model
    if name == settings.model and name not in _ON_ANY_GRID:
        if settings.ensemble.grid and grid != model.grid:
            raise InputError(f"{name} runs only on its {model.grid}: leave ensemble.grid unset")
        return _itself(model), name
    if name is None and grid == model.grid and (settings.ensemble.grid or not carries):
        return _itself(model), settings.model
    if name not in (None, "bundled"):
        return load_model(str(name), None, grid, channels, settings.device), str(name)

    if not (led := tuple(channel for channel in channels if channel in DEFAULT_CHANNELS)):
        log.warning("the bundled model has none of these channels, so the members only persist")
        return Persistence(grid, channels), "persistence"
    leader = load_model("bundled", None, grid, led, settings.device)
    if led == channels:
        return leader, "bundled"
    surrogate = Surrogate(leader, channels)
    return surrogate, f"bundled, with {describe(surrogate.followers)} by regression"


def _grid(settings: CycleSettings, model: Model) -> Grid:
    grid = DEFAULT_GRID if model.grid.spacing < _FINEST_DEFAULT else model.grid
    if settings.ensemble.grid:
        grid = Grid.regular(settings.ensemble.grid)
    if grid.spacing < model.grid.spacing:
        raise InputError(f"ensemble.grid is finer than the state's {model.grid}: leave it unset")
    return grid


def _itself(model: Model) -> Model:
    return model if analysed_channels(model) == model.channels else Sharing(model)
