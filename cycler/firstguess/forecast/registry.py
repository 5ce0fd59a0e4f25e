"""Forecast models by name. A model's module is imported only when the model is asked for."""

from __future__ import annotations

from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, cast

from firstguess.core.errors import unknown
from firstguess.forecast.model import DEFAULT_GRID
from firstguess_obsproc.channels import DEFAULT_CHANNELS, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

if TYPE_CHECKING:
    from firstguess.forecast.model import Model

GROUP = "firstguess.models"
BUILT_IN = ("bundled", "persistence", "fengwu", "pangu", "fourcastnet", "neuralgcm")


def load_model(
    name: str = "bundled",
    weights: Path | None = None,
    grid: Grid | None = None,
    channels: Channels | None = None,
    device: str = "cpu",
) -> Model:
    """Build a model, where None is the model's own choice. The order of channels is always its own.

    Published weights are only checked here; they are loaded by the first forecast.
    """
    model = _build(name, weights, grid, channels, device)
    if grid is not None and grid != model.grid:
        raise InputError(
            f"model {name} runs only on its {model.grid}, not on a {grid}: leave the grid unset"
        )
    if channels is not None and set(channels) != set(model.channels):
        needs = [c.name for c in model.channels if c not in channels]
        lacks = [c.name for c in channels if c not in model.channels]
        faults = [f"also needs {', '.join(needs)}"] * bool(needs)
        faults += [f"does not forecast {', '.join(lacks)}"] * bool(lacks)
        raise InputError(f"model {name} {' and '.join(faults)}: leave the channels unset")
    return model


def _build(
    name: str, weights: Path | None, grid: Grid | None, channels: Channels | None, device: str
) -> Model:
    match name.strip().lower().partition(":"):
        case "bundled", "", _:
            from firstguess.forecast.learned import load_learned

            return load_learned(weights, grid, channels, device)
        case "persistence", "", _:
            from firstguess.forecast.persistence import Persistence

            if weights is not None:
                raise InputError(f"{weights}: persistence has no weights; leave them unset")
            return Persistence(grid or DEFAULT_GRID, channels or DEFAULT_CHANNELS)
        case ("fengwu" | "pangu" | "fourcastnet" | "neuralgcm") as published, "", _:
            module = import_module(f"firstguess.forecast.{published}")
            return cast("Model", getattr(module, f"find_{published}")(weights, device))
        case "earth2studio", _, _:
            from firstguess.forecast.earth2studio import find_earth2studio

            return find_earth2studio(name.partition(":")[2].strip(), weights, channels, device)
    return _plug_in(name.strip(), weights, grid, channels, device)


def _plug_in(
    name: str, weights: Path | None, grid: Grid | None, channels: Channels | None, device: str
) -> Model:
    installed = {entry.name.lower(): entry for entry in entry_points(group=GROUP)}
    if name.lower() in installed:
        entry = installed[name.lower()]
    elif ":" in name and all(w.isidentifier() for w in name.replace(":", ".", 1).split(".")):
        entry = EntryPoint(name, name, GROUP)
    else:
        known = [*BUILT_IN, *sorted(installed)]
        raise unknown("model", name, known, ", earth2studio:NAME or MODULE:FACTORY")
    try:
        factory = entry.load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"model {name}: {error}; install its package, or add its folder to PYTHONPATH"
        ) from error
    if not callable(factory):
        raise InputError(f"model {name} is not a function or a class: name what builds the model")
    model = factory(weights=weights, grid=grid, channels=channels, device=device)
    members = ("grid", "channels", "step", "history", "__call__")
    if absent := [member for member in members if not hasattr(model, member)]:
        raise InputError(
            f"model {name}: the {type(model).__name__} that its factory returned "
            f"has no {', '.join(absent)}; see docs/models.md"
        )
    return cast("Model", model)
