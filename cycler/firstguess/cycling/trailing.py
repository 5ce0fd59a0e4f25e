"""`latent-4dvar`: a window that ends now. Its earlier cycles are handed on in the restart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from firstguess.analysis.hybrid import Fit
from firstguess.core import health
from firstguess.core.moisture import bound_humidity
from firstguess.core.regrid import mend_poles, resample
from firstguess.core.state import State
from firstguess.cycling.start import Start
from firstguess.cycling.system import System
from firstguess.cycling.window import Filtered, coarsened, corrections, resampled
from firstguess.observing.departures import Departures
from firstguess.observing.feedback import Expected
from firstguess_obsproc.qc import Mask

_STATES, _FEEDBACK = "window/{}/states", "window/{}/feedback"  # by their age in cycles


def corrected(
    system: System, start: Start, fit: Fit, departures: Departures, expected: Expected, used: Mask
) -> tuple[Fit, list[Filtered], list[str]]:
    """With its increment drawn toward the window's. Also the window's cycles, and any warning."""
    dynamics, settings = system.method.dynamics, system.settings.window
    assert dynamics is not None
    latest, terrain = _latest(fit, departures, expected, used), start.memory.terrain
    latest = coarsened(latest, dynamics.grid_for(latest.analysis))
    if not (earlier := _recalled(system, start, latest.analysis)):
        return fit, [latest], []

    cycles, terms = [*earlier, latest], system.method.terms
    change = corrections(cycles, fit.statistics, terrain, dynamics, terms, settings)[-1]
    blend = change.with_values(latest.analysis.values + change.values)
    if faults := health.faults(blend):  # A run must go on, and the hybrid solve is still sound.
        return fit, cycles, [f"4D-Var blew up ({faults[0]}), so this analysis is 3D-Var's"]
    change = resampled(change, system.grid)
    increment = mend_poles(change.with_values(change.values + fit.increment.values))
    cycles[-1] = replace(latest, analysis=bound_humidity(blend))
    return replace(fit, increment=increment), cycles, []


def _latest(fit: Fit, departures: Departures, expected: Expected, used: Mask) -> Filtered:
    """This cycle as the hybrid solve left it."""
    feedback, background = departures.table.to_arrow(), departures.jacobian.background
    feedback = feedback.append_column("fate", pa.repeat("used", len(feedback)))
    columns = {"omb": departures.table.value, "spread": expected.spread, "weight": expected.weight}
    for name, column in (columns | {"expected": np.hypot(expected.spread, expected.error)}).items():
        feedback = feedback.append_column(name, pa.array(column))
    analysis = background.with_values(background.values + fit.increment.values)
    unknown = background.with_values(torch.zeros_like(analysis.values))  # until the members' update
    return Filtered(background, analysis, unknown, feedback.filter(used))


def _recalled(system: System, start: Start, like: State) -> list[Filtered]:
    """Oldest first. A run that another method began, or kept on another grid, has none yet."""
    stored, interval = start.states.memory, timedelta(hours=system.settings.interval)
    cycles = []
    for age in range(_length(system), 0, -1):
        values = stored.get(_STATES.format(age))
        if values is not None and values.shape[1:] == like.values.shape[1:]:
            time, values = like.time - age * interval, values.to(like.values)
            background, analysis, spread = (
                replace(like, values=x[None], time=time) for x in values
            )
            feedback = pa.ipc.open_stream(stored[_FEEDBACK.format(age)].numpy().tobytes())
            cycles.append(Filtered(background, analysis, spread, feedback.read_all()))
    return cycles


def remembered(system: System, cycles: Sequence[Filtered], members: State) -> dict[str, Tensor]:
    """`members` are the latest cycle's analysis."""
    like = cycles[-1].spread
    spread = like.with_values(resample(members.spread().values, members.grid, like.grid))
    cycles = [*cycles[:-1], replace(cycles[-1], spread=spread)]
    stored = {}
    for age, cycle in enumerate(cycles[::-1][: _length(system)], 1):
        states = cycle.background, cycle.analysis, cycle.spread
        stored[_STATES.format(age)] = torch.cat([state.values for state in states])
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), cycle.feedback.schema) as writer:
            writer.write_table(cycle.feedback)
        stored[_FEEDBACK.format(age)] = torch.tensor(np.frombuffer(sink.getvalue(), np.uint8))
    return stored


def _length(system: System) -> int:
    return max(system.settings.window.hours // system.settings.interval, 1)
