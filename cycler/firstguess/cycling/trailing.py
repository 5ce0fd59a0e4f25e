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
from firstguess.analysis.window import smooth
from firstguess.core import health
from firstguess.core.regrid import mend_poles, regrid
from firstguess.core.state import State
from firstguess.cycling.start import Start
from firstguess.cycling.system import System
from firstguess.cycling.window import Filtered, window_of
from firstguess.observing.departures import Departures
from firstguess.observing.feedback import Expected
from firstguess_obsproc.qc import Mask

# Of the window's state in the analysis. The rest is the hybrid solve's, which has the members.
_SHARE = 0.75
_STATES, _FEEDBACK = "window/{}/states", "window/{}/feedback"  # by their age in cycles


def latest(
    background: State, fit: Fit, departures: Departures, expected: Expected, used: Mask
) -> Filtered:
    """This cycle as the hybrid solve left it. `background` is on the ensemble's grid."""
    feedback = departures.table.to_arrow()
    feedback = feedback.append_column("fate", pa.repeat("used", len(feedback)))
    columns = {"omb": departures.table.value, "spread": expected.spread, "weight": expected.weight}
    for name, column in (columns | {"expected": np.hypot(expected.spread, expected.error)}).items():
        feedback = feedback.append_column(name, pa.array(column))
    analysis = background.values + regrid(fit.increment, background.grid).values
    unknown = background.with_values(torch.zeros_like(analysis))  # until the members are updated
    return Filtered(background, background.with_values(analysis), unknown, feedback.filter(used))


def corrected(
    system: System, start: Start, cycles: Sequence[Filtered], fit: Fit
) -> tuple[Fit, list[str]]:
    """With its increment drawn toward the window's, and any warning."""
    method, settings = system.method, system.settings.window
    if len(cycles) < 2 or method.dynamics is None:
        return fit, []
    window = window_of(cycles, fit.statistics, start.memory.terrain, method.dynamics, method.terms)
    state = smooth(window, settings.loops, settings.iterations)[-1]
    change = state.with_values(_SHARE * (state.values - cycles[-1].analysis.values))
    blend = state.with_values(cycles[-1].analysis.values + change.values)
    if faults := health.faults(blend):  # A run must go on, and the hybrid solve is still sound.
        return fit, [f"4D-Var blew up ({faults[0]}), so this analysis is 3D-Var's"]
    total = fit.increment.values + regrid(change, system.grid).values
    return replace(fit, increment=mend_poles(fit.increment.with_values(total))), []


def recalled(system: System, start: Start, like: State) -> list[Filtered]:
    """Oldest first. A run that another method or release began has none yet."""
    stored, interval = start.states.memory, timedelta(hours=system.settings.interval)
    cycles = []
    for age in range(_length(system), 0, -1):
        if (values := stored.get(_STATES.format(age))) is not None:
            time = like.time - age * interval
            states = (replace(like, values=x[None].to(like.values), time=time) for x in values)
            background, analysis, spread = states
            feedback = pa.ipc.open_stream(stored[_FEEDBACK.format(age)].numpy().tobytes())
            cycles.append(Filtered(background, analysis, spread, feedback.read_all()))
    return cycles


def remembered(system: System, cycles: Sequence[Filtered], members: State) -> dict[str, Tensor]:
    """`members` are the latest cycle's analysis."""
    cycles = [*cycles[:-1], replace(cycles[-1], analysis=members.mean(), spread=members.spread())]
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
