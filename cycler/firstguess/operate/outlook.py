"""Forecasts that reach beyond the next cycle: from a stored analysis, or as part of a run."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from firstguess.config.cycle import CycleSettings
from firstguess.config.loading import load_settings
from firstguess.config.run import MAX_FORECAST_HOURS
from firstguess.core.fields import as_fields, as_state
from firstguess.core.restart import Restart
from firstguess.cycling.forecast import onward
from firstguess.cycling.system import main_model
from firstguess.forecast.inputs import input_times
from firstguess.forecast.model import Model
from firstguess.operate.position import digest
from firstguess.store.layout import ANALYSIS, RECORD, RESTART, iso, name_of
from firstguess.store.reading import StoredCycle, open_cycle
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive, write_grib

log = logging.getLogger(__name__)

_MODEL_KEYS = ("model", "weights", "grid", "channels", "interval", "device")


def forecast_to_file(
    folder: Path, hours: int, every: int | None, out: Path, overrides: Mapping[str, Any]
) -> None:
    """Run the model of a cycle's run from its analysis. `out` appears whole or not at all."""
    cycle = open_cycle(folder)
    record = cycle.record()
    if out.resolve().parent == folder.resolve() and out.name in {RECORD, *record["files"]}:
        raise InputError(f"{out}: is one of the cycle's own files; choose another --out")
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"{out}: cannot be written; give --out a file in a folder that exists")
    if not 0 < hours <= MAX_FORECAST_HOURS:
        raise InputError(f"--hours is {hours}: give 1 to {MAX_FORECAST_HOURS}")
    keys = {key: record["settings"][key] for key in _MODEL_KEYS}
    settings = load_settings(CycleSettings, None, keys | dict(overrides))
    own = settings.weights and "weights" not in overrides
    if own and digest(str(settings.weights)) != record["digests"].get("weights"):
        raise InputError(
            f"{settings.weights}: has changed since {folder} was made; "
            "name it with --weights to use it all the same"
        )
    model = main_model(settings)
    step = round(model.step.total_seconds() / 3600)
    every = every or step
    for flag, value in ("--hours", hours), ("--every", every):
        if value % step:
            raise InputError(f"{flag} is {value}: give a multiple of the model's step of {step} h")
    if record["status"] == "forecast-only":
        log.warning("%s is forecast-only: no observations went into it", folder)
    restart, leads = _start(cycle, model), {*range(every, hours, every), hours}
    if "weights" in overrides:  # The run learned the bias of other weights.
        restart = replace(restart, memory={})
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


def _start(cycle: StoredCycle, model: Model) -> Restart:
    """What the run itself went on from or, once that is pruned, the analyses that it published."""
    if (cycle.path / RESTART).is_file():
        return cycle.restart()
    states = []
    for time in input_times(model, cycle.time):
        own = cycle
        if time != cycle.time:
            own = StoredCycle(cycle.path.resolve().parent / name_of(time), time)
        if not own.path.is_dir():
            raise InputError(
                f"{cycle.path}: its restart is no longer kept, and the model also starts from "
                f"{iso(time)}, which has no analysis; choose a later cycle"
            )
        archive = open_archive(own.file(ANALYSIS), carried=True)
        states.append(as_state(archive.read(time, model.channels, model.grid)))
    log.warning("%s: its restart is no longer kept, so the model's bias is not removed", cycle.path)
    return Restart(tuple(states))
