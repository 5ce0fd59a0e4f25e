"""Quality control of one cycle's observations, from screening to superobs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firstguess.analysis.tails import ABSURD
from firstguess.core.state import State
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.reports import ReportErrors
from firstguess.covariance.statistics import Statistics
from firstguess.cycling.forecast import Forecast
from firstguess.cycling.mean import Fit
from firstguess.cycling.memory import Memory
from firstguess.cycling.methods import ENCODING
from firstguess.cycling.system import System
from firstguess.observing.departures import (
    Departures,
    Reports,
    as_array,
    compare,
    deviation_at,
    judge,
    superobserve,
)
from firstguess.observing.feedback import Outcome
from firstguess_obsproc import qc
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import OCCULTED, Observations
from firstguess_obsproc.qc import Fate, Fates, Mask
from firstguess_obsproc.usage import Usage, usage_of

_UNLEARNED = 0.5  # The checks allow for a background this much worse, until its error is known.
_SOUND_SHARE = 0.75  # A cycle teaches nothing if fewer of its departures pass the checks.


@dataclass(frozen=True)
class Checked:
    fate: Fates  # of every row
    withheld: Mask  # likewise
    departures: Departures  # with the biases taken out
    bias: Floats  # (departure,)
    reports: Reports

    @cached_property
    def used(self) -> Mask:
        """Among the departures."""
        return np.asarray(self.fate[self.departures.rows] == Fate.USED)

    @cached_property
    def teachers(self) -> int:
        """How many stations the errors may be learned from."""
        if self.used.sum() < _SOUND_SHARE * (~self.departures.withheld).sum():
            return 0
        return len(np.unique(qc.station_codes(self.reports.table)))


def check(
    system: System, first: Forecast, errors: BackgroundErrors, memory: Memory, table: Observations
) -> Checked:
    settings = system.settings.qc
    withheld = qc.from_stations(table, system.withheld)
    usage = usage_of(table, settings.use, settings.monitor, settings.ignore)
    fate = qc.screen(
        table, first.window, settings.worst_mark, system.rejected, usage == Usage.IGNORE
    )
    apart = withheld | (usage == Usage.MONITOR)
    if system.settings.method in ENCODING:
        apart |= np.isin(table.variable, OCCULTED)
    departures, fate = compare(table, fate, apart, first.trajectory, memory.terrain)

    own = departures.table
    bias = memory.biases.of(own) * ~departures.withheld
    departures = replace(
        departures, table=replace(own, value=(own.value - bias).astype(np.float32))
    )
    error, spread = expected(departures, errors, memory.statistics)
    doubt = 1 + _UNLEARNED / (1 + memory.statistics.cycles) ** 2 * (errors.size is None)
    fate[departures.rows], weight = judge(
        departures, error, doubt * spread, system.channels, settings
    )
    fate[(fate == Fate.WITHHELD) & ~withheld] = Fate.MONITORED

    used = fate[departures.rows] == Fate.USED
    reports = superobserve(
        departures.table[used], weight[used], spread[used], first.mean, memory.terrain
    )
    return Checked(fate, withheld, departures, bias, reports)


def expected(
    departures: Departures, errors: BackgroundErrors, statistics: Statistics
) -> tuple[Floats, Floats]:
    """The deviations of each report's error, and of the background's there."""
    correlation = errors.basis.correlation(errors.added(statistics) + errors.inherited)
    spread = deviation_at(departures, errors.deviation(statistics), correlation)
    return ReportErrors(departures.table).total(statistics.reports), spread


def final_fates(checked: Checked, fit: Fit) -> Fates:
    """A report that the analysis left no weight has been rejected by its buddies after all."""
    fate = checked.fate.copy()
    fate[checked.departures.rows[checked.used][fit.weight < ABSURD]] = Fate.BUDDY
    return fate


def outcome_of(
    checked: Checked, errors: BackgroundErrors, fit: Fit, background: State, analysis: State
) -> Outcome:
    departures, weight = checked.departures, np.zeros(len(checked.bias))
    moved = as_array(departures.at(analysis)[0] - departures.at(background)[0])
    weight[checked.used] = fit.weight
    error, spread = expected(departures, errors, fit.used)
    return Outcome(departures, checked.bias, departures.table.value - moved, error, spread, weight)
