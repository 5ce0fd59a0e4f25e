"""Thinning a cycle's satellite values, before anything else is spent on them."""

from __future__ import annotations

from datetime import datetime

import numpy as np

from firstguess.cycling.system import System
from firstguess.observing.occultation import ceiling
from firstguess_obsproc import qc
from firstguess_obsproc.corrections import superseded
from firstguess_obsproc.observations import OCCULTED, Observations
from firstguess_obsproc.thinning import thin
from firstguess_obsproc.usage import Usage, usage_of


def thinned(
    system: System, window: tuple[datetime, datetime], table: Observations
) -> tuple[Observations, dict[str, int]]:
    """The rows that are kept, and how many values of each kind are not."""
    settings = system.settings.qc
    usage = usage_of(table, settings.use, settings.monitor, settings.ignore)
    sound = qc.within(table, window) & (table.mark <= settings.worst_mark) & ~superseded(table)
    sound &= usage != Usage.IGNORE
    apart = usage == Usage.MONITOR
    if system.rejected:
        sound &= ~qc.from_stations(table, system.rejected)
    if system.withheld:
        apart |= qc.from_stations(table, system.withheld)
    keep = thin(table, sound, apart, ceiling(system.channels))
    occulted = np.isin(table.variable[~keep], OCCULTED)
    counts = {"satellite winds": int((~occulted).sum()), "occultations": int(occulted.sum())}
    return table if keep.all() else table[keep], {name: n for name, n in counts.items() if n}
