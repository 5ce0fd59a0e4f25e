"""Error statistics for runs to start from: those that a run learned, or those of an archive.

A model's forecasts from an archive are compared with the archive itself along random soundings,
and the analysis learns from these departures as it does in a run. That fits each source's spectrum
and depths, and the balance between the sources.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import torch

from firstguess.config.cycle import CycleSettings, EnsembleSettings
from firstguess.config.training import TrainSettings
from firstguess.core.restart import Guess
from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.covariance.statistics import Statistics, write_statistics
from firstguess.cycling.cycle import Cycle, run_cycle
from firstguess.cycling.system import System, build_system
from firstguess.observing.instruments import assess, operator_for
from firstguess.store.reading import open_cycles
from firstguess.training.course import Scores
from firstguess.training.dataset import Dataset, evenly
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations, Variable

log = logging.getLogger(__name__)

_ERRORS = {Variable.T: 0.3, Variable.U: 0.6, Variable.V: 0.6, Variable.GH: 2.0, Variable.Q: 0.03}
_ALOFT = {"t": Variable.T, "u": Variable.U, "v": Variable.V, "z": Variable.GH, "q": Variable.Q}
_AT_GROUND = {"t2m": Variable.T, "u10m": Variable.U, "v10m": Variable.V, "msl": Variable.MSL}
_PRESSURE_ERROR = 20.0  # Pa. All are small, so that the departures are mostly the forecast's.
_HELD_OUT = 3  # forecasts


def fit_errors(settings: TrainSettings) -> Scores:
    if settings.from_run:
        return _of_run(settings.from_run, settings.out)
    if settings.simulate_days:
        raise InputError("simulate_days has no effect on the kind errors: leave it out")
    if settings.device != "cpu":
        raise InputError("the kind errors is fitted on the CPU: leave device out")
    data, own = Dataset(settings), settings.errors
    keys: dict[str, object] = {
        "model": own.model,
        "weights": own.weights,
        "grid": data.grid.spacing,
    }
    keys |= {"channels": [channel.name for channel in data.channels], "method": "letkf"}
    system = build_system(
        CycleSettings.model_validate(keys | {"ensemble": EnsembleSettings(members=2)})
    )
    if system.model.step != data.step:
        raise InputError(f"step_hours must be {own.model}'s own step, {system.model.step}")
    steps, random = system.model.history, np.random.default_rng(settings.seed)
    held_out = evenly(data.starts(steps, held_out=True), _HELD_OUT)

    def learned(prior: Statistics, start: datetime) -> Cycle:
        return _analysed(replace(system, prior=prior), data, start, own.soundings, random)

    fitted = system.prior
    for start in evenly(data.starts(steps), own.forecasts):
        fitted = Statistics.from_memory(learned(fitted, start).restart.memory) or fitted
        log.info("learned the errors of the forecast from %s", f"{start:%Y%m%d%H}")
    # What the soundings taught of their own errors is true of no real report.
    fitted = replace(fitted, reports={})
    write_statistics(settings.out, fitted, {"archive": [path.name for path in settings.archive]})

    fixed = system.settings.model_copy(
        update={"ensemble": EnsembleSettings(members=2, model_error=1)}
    )
    system = replace(system, settings=fixed)
    rivals = {"fitted": replace(fitted, cycles=99), "built-in": Statistics(cycles=99)}
    return {
        f"{name}, predicted over actual error": _calibration([learned(prior, t) for t in held_out])
        for name, prior in rivals.items()
    }


def _of_run(directory: Path, out: Path) -> Scores:
    found = Statistics.from_memory(open_cycles(directory)[-1].restart().memory)
    if not (found and found.cycles >= 0.5):
        raise InputError(f"{directory}: has learned no errors yet; run it further")
    write_statistics(out, found, {"run": directory.name})
    return {"learned from": {"cycles": found.cycles}}


def _analysed(
    system: System, data: Dataset, start: datetime, count: int, random: np.random.Generator
) -> Cycle:
    times = [start + n * data.step for n in range(system.model.history + 1)]
    *past, truth = (
        State(
            data.read(time, system.grid).permute(2, 0, 1)[None], system.grid, data.channels, time
        ).select(system.channels)
        for time in times
    )
    with torch.no_grad():
        states = (*past[1:], system.model(past))
    table = _soundings(truth, count, random)
    return run_cycle(system, truth.time, Guess(states, cold=False), table)


def _soundings(truth: State, count: int, random: np.random.Generator) -> Observations:
    """Every channel that a report can give. Half lie near another, to show the short lengths."""
    channels = [c for c in truth.channels if c.variable in _ALOFT | _AT_GROUND]
    if not channels:
        raise InputError("the archive has no channel that is observed, such as t850 or msl")
    lat, lon = np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)
    near = random.normal(0, 2 * truth.grid.spacing, (2, count // 2))
    lat[1::2], lon[1::2] = (lat[:-1:2] + near[0]).clip(-90, 90), (lon[:-1:2] + near[1]) % 360
    variable = np.tile([(_ALOFT | _AT_GROUND)[c.variable] for c in channels], count)
    table = Observations.of(
        value=np.zeros(len(variable)),
        time=int(truth.time.timestamp()),
        station=np.arange(count).astype(str).repeat(len(channels)),
        variable=variable,
        error=np.array([_ERRORS.get(name, _PRESSURE_ERROR) for name in Variable])[variable],
        lat=lat.repeat(len(channels)),
        lon=lon.repeat(len(channels)),
        pressure=np.tile([100 * (c.level or np.nan) for c in channels], count),
        surface=np.tile([c.level is None for c in channels], count),
    )
    terrain = load_terrain()
    value = operator_for(table, truth, terrain)(truth.values)[0].numpy()
    share = np.where(variable == Variable.Q, np.abs(value) + 1e-7, 1).astype(np.float32)
    table = replace(table, value=value, error=table.error * share)
    error = assess(table, truth.channels, terrain).error
    return replace(table, value=(value + random.normal(0, error)).astype(np.float32))


def _calibration(cycles: list[Cycle]) -> dict[str, float]:
    departures = [cycle.summary["departures"] for cycle in cycles]
    return {
        name: float(np.mean([own[name]["expected"] / own[name]["omb"] for own in departures]))
        for name in departures[0]
    }
