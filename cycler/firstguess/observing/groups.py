"""Quality control of groups of reports, which comes before that of single ones.

A group that is held out is still compared with the background, and is used again as soon as it
agrees. After `LONGEST_HOLD` it is used even if it does not: the background may be what is wrong.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firstguess.observing.channels import failed_channels
from firstguess.observing.faults import (
    FEWEST,
    Fault,
    misplaced,
    offset_faults,
    sharing,
    wild_faults,
)
from firstguess.observing.notices import fault_entry, repeats_entry
from firstguess.observing.repeats import fingerprints, repeated
from firstguess.observing.sites import QUANTITIES, Sites, sites_of, split
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate, Fates, Mask
from firstguess_obsproc.thermo import Array

_PREFIX = "groups/"  # in a restart's memory
# In hours: how long a group is held out, is remembered when it seems sound, and once let back in.
LONGEST_HOLD, _REMEMBERED, _PARDONED = 96, 24, 720
_GAP = 24  # hours without reports, after which the background may be worse than its spread says
_ADRIFT = 2.0  # and by this much
_CELL = 15  # degrees, of the map of those gaps
_LAGS = 4  # cycles that repeats are looked for in
_SAME_KM = 700.0  # from its places, within which a fault is the same one


@dataclass(frozen=True)
class Case:
    """A fault, as it is followed from cycle to cycle. Times are hours since 1970."""

    quantity: int
    offset: float
    since: float
    latest: float
    places: Floats  # (place, 3), in km

    def held_at(self, hour: float) -> bool:
        return bool(hour - self.since < LONGEST_HOLD)

    @property
    def wild(self) -> bool:
        return bool(np.isnan(self.offset))

    def explains(self, fault: Fault, sites: Sites) -> bool:
        """Whether this is more of the same fault or, once that has been let in, its end.

        By then the background has taken the fault, so that sound reports look wrong.
        """
        if self.wild or np.isnan(fault.offset):
            return self.wild and bool(np.isnan(fault.offset))
        near = np.median(sites.distance(fault.members, self.places)) < _SAME_KM
        return bool(near) and fault.quantity == self.quantity


@dataclass(frozen=True)
class History:
    """What the check keeps between cycles."""

    cases: tuple[Case, ...] = ()
    fingerprints: tuple[Index, ...] = ()  # of the last cycles' sites, newest first; each sorted
    observed: Floats = field(default_factory=lambda: np.zeros(0))  # (kind and cell,): last hour

    def to_memory(self) -> dict[str, Tensor]:
        arrays: dict[str, Any] = {"observed": self.observed}
        arrays |= {f"fingerprints/{n}": one for n, one in enumerate(self.fingerprints)}
        for n, case in enumerate(self.cases):
            arrays[f"cases/{n}"] = np.array([case.quantity, case.offset, case.since, case.latest])
            arrays[f"places/{n}"] = case.places
        return {_PREFIX + name: torch.tensor(array) for name, array in arrays.items()}

    @classmethod
    def from_memory(cls, memory: Mapping[str, Tensor]) -> History:
        def series(name: str) -> list[Any]:
            count = sum(key.startswith(f"{_PREFIX}{name}/") for key in memory)
            return [memory[f"{_PREFIX}{name}/{n}"].cpu().numpy() for n in range(count)]

        if _PREFIX + "observed" not in memory:
            return cls()
        cases = tuple(
            Case(int(quantity), offset, since, latest, places)
            for (quantity, offset, since, latest), places in zip(
                series("cases"), series("places"), strict=True
            )
        )
        observed = memory[_PREFIX + "observed"].cpu().numpy()
        return cls(cases, tuple(series("fingerprints")), observed)


@dataclass(frozen=True)
class Compared:
    """Reports against the background. Arrays have the shape (departure,)."""

    departures: Observations
    observed: Array  # the values as they came
    error: Floats
    spread: Floats  # the background's error
    file: Index  # a place in `paths`
    paths: Sequence[str]


@dataclass(frozen=True)
class GroupFates:
    fate: Fates  # (departure,): USED, GROUP or REPEATED
    voice: Floats  # (departure,): its share of its site's one, however often that reports
    entries: list[dict[str, Any]]  # for cycle.json; each has its `warning`
    history: History


def check_groups(
    compared: Compared, history: History, time: datetime, cold: bool, cycles: float
) -> GroupFates:
    """A `cold` background can accuse nobody. So many earlier `cycles` have tested its spread."""
    hour, table = time.timestamp() / 3600, compared.departures
    if not len(table):
        return GroupFates(np.zeros(0, np.uint8), np.zeros(0), [], history)
    sites = sites_of(table, compared.observed, compared.error, compared.spread, compared.file)
    prints = fingerprints(sites, replace(table, value=compared.observed))
    stale = repeated(sites, prints, history.fingerprints)

    cell = _cells(sites)
    size = 2 * len(QUANTITIES) * (180 // _CELL) * (360 // _CELL)
    observed = np.r_[history.observed, np.full(size, hour)][:size]
    anchored = hour - observed[cell] <= _GAP
    judged = _with_doubt(sites, anchored, learned=cycles >= 1)
    held, cases = _followed(history.cases, judged, ~stale & (not cold), anchored, hour)
    observed[cell[~stale]] = hour

    fate = np.where(stale, Fate.REPEATED, Fate.USED).astype(np.uint8)
    groups = [
        fault_entry(sites, members, compared.paths, case.wild, case.since) for case, members in held
    ]
    for _, members in held:
        fate[members] = Fate.GROUP
    if stale.sum() >= FEWEST:
        groups.append(repeats_entry(sites, np.flatnonzero(stale), compared.paths))
    earlier = (np.sort(prints), *history.fingerprints)[:_LAGS]
    voice = (~stale / sites.count)[sites.of_row]
    fate = fate[sites.of_row]
    if cycles > 0.5:  # Until then, nothing vouches for the size that is expected.
        failed, entries = failed_channels(table, np.hypot(compared.error, compared.spread))
        fate[failed], voice[failed], groups = Fate.GROUP, 0, groups + entries
    return GroupFates(fate, voice, groups, History(cases, earlier, observed))


def _cells(sites: Sites) -> Index:
    rows, columns = 180 // _CELL, 360 // _CELL
    row = ((sites.lat + 90) // _CELL).clip(0, rows - 1).astype(np.int64)
    column = (sites.lon // _CELL).astype(np.int64) % columns
    return np.asarray((sites.kind * rows + row) * columns + column)


def _with_doubt(sites: Sites, anchored: Mask, learned: bool) -> Sites:
    """With larger errors where nothing vouches for their size."""
    if learned:
        doubt = np.where(anchored, 1, _ADRIFT)
        return replace(sites, spread=doubt * sites.spread, size=sites.size / doubt)
    doubt = np.ones(len(sites))
    for kind in split(np.arange(len(sites)), sites.kind):
        # The lower quartile of |N(0, 1)| is 0.3186. A faulty minority hardly moves it.
        quartile = np.quantile(np.abs(sites.offset[kind]) / sites.deviation[kind], 0.25)
        doubt[kind] = max(1, quartile / 0.3186)
    errors = doubt * sites.error, doubt * sites.spread
    return replace(sites, error=errors[0], spread=errors[1], size=sites.size / doubt)


def _followed(
    known: Sequence[Case], sites: Sites, free: Mask, anchored: Mask, hour: float
) -> tuple[list[tuple[Case, Index]], tuple[Case, ...]]:
    """The groups to hold out with their sites, and all the cases to remember."""
    pardoned = [case for case in known if not case.held_at(hour) and hour - case.latest < _PARDONED]
    holding, quiet = _Holding(sites, free, pardoned, hour), []
    for case in (case for case in known if case.held_at(hour)):
        if not holding.renew(case) and hour - case.latest < _REMEMBERED:
            quiet.append(case)
    # Wild departures come first, for among them there are steps by chance.
    for fault in wild_faults(sites, holding.free, anchored):
        holding.add(fault)
    holding.complete_files()
    for fault in offset_faults(sites, holding.free):
        holding.add(fault)
    return holding.groups, (*pardoned, *quiet, *(case for case, _ in holding.groups))


class _Holding:
    """One cycle's groups, as they are found."""

    def __init__(self, sites: Sites, free: Mask, pardoned: Sequence[Case], hour: float) -> None:
        self._sites, self._pardoned, self._hour = sites, pardoned, hour
        self.free, self.groups = free.copy(), list[tuple[Case, Index]]()

    def renew(self, case: Case) -> bool:
        """Whether an earlier cycle's fault is still there."""
        members = sharing(self._sites, self.free, case.quantity, case.offset, case.places)
        if lasts := len(members) > 2:
            self.groups.append((replace(case, latest=self._hour), self._take(members)))
        return lasts

    def add(self, fault: Fault) -> None:
        sites = self._sites
        if any(case.explains(fault, sites) for case in self._pardoned):
            self._take(fault.members)
            return
        places = sites.position[fault.members]
        more = sharing(sites, self.free, fault.quantity, fault.offset, places)
        members = self._take(np.union1d(fault.members, more))
        case = Case(fault.quantity, fault.offset, self._hour, self._hour, places[:0])
        for n, (earlier, its_members) in enumerate(self.groups):
            if earlier.explains(fault, sites):
                case, members = earlier, np.r_[its_members, members]
                del self.groups[n]
                break
        places = np.unique(np.rint(np.r_[case.places, sites.position[members]]), axis=0)
        self.groups.append((replace(case, places=places), members))

    def complete_files(self) -> None:
        for n, (case, members) in enumerate(self.groups):
            if case.wild:
                rest = self._take(np.flatnonzero(misplaced(self._sites, members)))
                self.groups[n] = case, np.r_[members, rest]

    def _take(self, members: Index) -> Index:
        members = members[self.free[members]]
        self.free[members] = False
        return members
