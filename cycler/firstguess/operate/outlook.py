"""Forecasts that reach beyond the next cycle: from a stored analysis, or as part of a run."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO

import torch

from firstguess.config.cycle import CycleSettings
from firstguess.config.loading import load_settings
from firstguess.config.run import CARRIED_DAYS, MAX_FORECAST_HOURS
from firstguess.core.fields import as_fields
from firstguess.core.regrid import mend_poles
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.cycling.stepping import onward
from firstguess.cycling.system import main_model
from firstguess.export.analysis import load_analysis, on_grid
from firstguess.forecast.carried import Maps, completed, required_channels
from firstguess.forecast.inputs import input_times
from firstguess.forecast.learned import Learned
from firstguess.forecast.model import Model
from firstguess.forecast.registry import load_model
from firstguess.inputs import patterns
from firstguess.inputs.carried import latest_fields
from firstguess.operate.origin import outside_channels
from firstguess.operate.position import digest
from firstguess.store.layout import ANALYSIS, RECORD, RESTART, iso, name_of
from firstguess.store.reading import StoredCycle, open_cycle
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive, write_grib
from firstguess_obsproc.fields.archive import describe

log = logging.getLogger(__name__)

_MODEL_KEYS = ("model", "weights", "grid", "channels", "interval", "device")


def forecast_to_file(
    folder: Path,
    hours: int,
    every: int | None,
    out: Path,
    overrides: Mapping[str, Any],
    fill: Sequence[Path] = (),
) -> None:
    """Run a model, by default the run's, from a cycle's analysis and what `fill` adds to it.

    `out` appears whole or not at all.
    """
    cycle = open_cycle(folder)
    record = cycle.record()
    if out.resolve().parent == folder.resolve() and out.name in {RECORD, *record["files"]}:
        raise InputError(f"{out}: is one of the cycle's own files; choose another --out")
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"{out}: cannot be written; give --out a file in a folder that exists")
    if not 0 < hours <= MAX_FORECAST_HOURS:
        raise InputError(f"--hours is {hours}: give 1 to {MAX_FORECAST_HOURS}")
    for entry in fill:
        if patterns.is_file(entry) and not entry.exists():
            raise InputError(f"{entry}: no such file; check --fill")
    settings, as_in_run = _settings(cycle, overrides)
    model = main_model(settings)
    if settings.model != record["settings"]["model"]:
        model = _fitted(model, settings, cycle)
    step = round(model.step.total_seconds() / 3600)
    every = every or step
    for flag, value in ("--hours", hours), ("--every", every):
        if value % step:
            raise InputError(f"{flag} is {value}: give a multiple of the model's step of {step} h")
    if record["status"] == "forecast-only":
        log.warning("%s is forecast-only: no observations went into it", folder)

    restart = _start(cycle, model, as_in_run, fill)
    leads = {*range(every, hours, every), hours}
    with reproducible(settings.device), replacing(out) as partial, partial.open("wb") as file:
        write_forecasts(file, model, restart, leads, settings)
    log.info("%s: %d h from %s, at %d times", out, hours, iso(cycle.time), len(leads))


def write_forecasts(
    file: BinaryIO, model: Model, restart: Restart, hours: Collection[int], settings: CycleSettings
) -> None:
    start = restart.ensemble[-1].time
    for state in onward(model, restart, max(hours), settings):
        if (lead := state.time - start).total_seconds() / 3600 in hours:
            write_grib(file, as_fields(state), "background", step=lead)


def _settings(cycle: StoredCycle, overrides: Mapping[str, Any]) -> tuple[CycleSettings, bool]:
    """The model's settings, and whether it is the run's own model with the run's own weights."""
    record = cycle.record()
    of_run = {key: record["settings"][key] for key in _MODEL_KEYS}
    settings = load_settings(CycleSettings, None, of_run | dict(overrides))
    if settings.model != of_run["model"]:  # The run's weights, grid and channels do not apply.
        return load_settings(CycleSettings, None, {"device": of_run["device"], **overrides}), False
    weights = digest(str(settings.weights)) if settings.weights else None
    as_in_run = weights == record["digests"].get("weights")
    if not as_in_run and "weights" not in overrides:
        raise InputError(
            f"{settings.weights}: has changed since {cycle.path} was made; "
            "name it with --weights to use it all the same"
        )
    return settings, as_in_run


def _fitted(model: Model, settings: CycleSettings, cycle: StoredCycle) -> Model:
    """The two models that run on any grid and channels take those of the analysis."""
    if settings.model not in ("bundled", "persistence") or settings.weights:
        return model
    archive = open_archive(cycle.file(ANALYSIS), carried=True)
    channels = archive.stored_at(cycle.time)
    if settings.model == "bundled":
        channels = tuple(channel for channel in model.channels if channel in channels)
    return load_model(settings.model, None, archive.grid, channels or None, settings.device)


def _start(cycle: StoredCycle, model: Model, as_in_run: bool, fill: Sequence[Path]) -> Restart:
    """The run's own model goes on as the run did. Any other starts from what was published."""
    if (cycle.path / RESTART).is_file():
        if as_in_run:
            return cycle.restart()
        if isinstance(model, Learned):  # Initialisation makes its forecasts slightly worse.
            restart = cycle.restart()
            last = restart.ensemble[-1]
            if not restart.control and (last.grid, last.channels) == (model.grid, model.channels):
                return Restart((last,))
    times = input_times(model, cycle.time)
    states = tuple(_initial_state(cycle, time, model, fill) for time in times)
    if as_in_run:
        lack = "its restart is no longer kept, so the model's bias is not removed"
        log.warning("%s: %s", cycle.path, lack)
    return Restart(states)


def _initial_state(cycle: StoredCycle, time: datetime, model: Model, fill: Sequence[Path]) -> State:
    """The run's published analysis for this time, on the model's grid and in its channels."""
    folder = cycle.path if time == cycle.time else cycle.path.resolve().parent / name_of(time)
    maps: Maps = {}
    if folder.is_dir():
        analysis = on_grid(load_analysis(StoredCycle(folder, time)), model.channels, model.grid)
        maps = {channel: torch.from_numpy(values)[None] for channel, values in analysis.items()}
    elif not fill:
        raise InputError(
            f"{cycle.path}: the model also starts from {iso(time)}, which has no analysis; "
            "choose a later cycle, or give fields of that time with --fill"
        )
    wanted = tuple(c for c in outside_channels(model, tuple(maps)) if c not in maps)
    max_age = timedelta(days=CARRIED_DAYS)
    fields = latest_fields(fill, wanted, time, model.grid, max_age, log.warning)
    if fields:
        log.info("%s: taken from --fill: %s", iso(time), describe(fields))
    maps |= {channel: field.values for channel, field in fields.items()}
    if missing := [channel for channel in required_channels(model) if channel not in maps]:
        raise InputError(
            f"the model needs {describe(missing)} at {iso(time)}, which the analysis lacks; "
            "name files that have them with --fill"
        )
    if estimated := [channel for channel in wanted if channel not in maps]:
        log.warning("the model estimates %s itself; --fill can give them", describe(estimated))
    state = State(torch.stack(list(maps.values()), 1), model.grid, tuple(maps), time)
    return mend_poles(completed(model, state.select(tuple(c for c in model.channels if c in maps))))
