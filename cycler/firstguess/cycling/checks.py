"""Quality control of one cycle's observations, from screening to superobs."""

from __future__ import annotations

from collections.abc import Sequence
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
from firstguess.observing.groups import Compared, Verdict, check_groups
from firstguess_obsproc import qc
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import OCCULTED, Observations
from firstguess_obsproc.qc import Fate, Fates, Mask
from firstguess_obsproc.usage import Usage, usage_of

_UNLEARNED = 0.5  # The checks allow for a background this much worse, until its error is known.
_SOUND_SHARE = 0.75  # A cycle teaches nothing if fewer of its departures pass the checks.
# Once errors are known, a departure beyond this many deviations counts against its cycle too.
# But what goes on for so many cycles is no accident, and must be learned.
_UNLIKELY, _PATIENCE = 2.5, 8


@dataclass(frozen=True)
class Checked:
    fate: Fates  # of every row
    withheld: Mask  # likewise
    departures: Departures  # with the biases taken out
    bias: Floats  # (departure,)
    reports: Reports
    groups: Verdict
    voice: Floats  # (departure,): its share of its station's one. 0 if withheld or repeated.
    in_doubt: bool  # whether so much is amiss that nothing may be learned
    surprised: bool  # whether many departures are far larger than expected

    @cached_property
    def used(self) -> Mask:
        """Among the departures."""
        return np.asarray(self.fate[self.departures.rows] == Fate.USED)

    @cached_property
    def teachers(self) -> int:
        """How many stations the errors may be learned from."""
        return 0 if self.in_doubt else len(np.unique(qc.station_codes(self.reports.table)))


def check(
    system: System,
    first: Forecast,
    errors: BackgroundErrors,
    memory: Memory,
    table: Observations,
    file: Index,
    paths: Sequence[str],
) -> Checked:
    """`file` is each row's place in `paths`."""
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
    heard = np.flatnonzero(~departures.withheld)
    rows, learned = departures.rows[heard], memory.statistics.cycles >= 1
    compared = Compared(
        departures.table[heard], table.value[rows], error[heard], spread[heard], file[rows], paths
    )
    groups = check_groups(compared, memory.groups, first.mean.time, errors.cold, learned)
    verdict = np.full(len(error), Fate.WITHHELD, np.uint8)
    verdict[heard] = groups.fate
    verdict, weight = judge(departures, verdict, error, doubt * spread, system.channels, settings)
    fate[departures.rows] = verdict
    fate[(fate == Fate.WITHHELD) & ~withheld] = Fate.MONITORED

    used = verdict == Fate.USED
    reports = superobserve(
        departures.table[used], weight[used], spread[used], first.mean, memory.terrain
    )
    voice = np.zeros(len(error))
    voice[heard] = groups.voice
    likely = np.abs(departures.table.value) < _UNLIKELY * np.hypot(error, spread)
    failed, surprised = (
        bool(voice @ sound < _SOUND_SHARE * voice.sum()) for sound in (used, likely)
    )
    wary = memory.statistics.settled and memory.surprises < _PATIENCE
    in_doubt = failed or (surprised and wary)
    return Checked(fate, withheld, departures, bias, reports, groups, voice, in_doubt, surprised)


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
