"""The background and buddy checks.

Each report is compared with an optimal interpolation of other stations' departures, of the same
variable and layer. Neighbours can condemn a report that the background accepts, and can save one
that it does not: after a cold start or a missed storm, it is the background that is wrong.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from firstguess_obsproc.grid import Floats, cartesian
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Fate, Fates, Mask, station_codes
from firstguess_obsproc.superobs import Index

_BUDDIES = 8
_CANDIDATES = 24  # nearest reports from which they are picked; some are the station's own
_LENGTH_KM = dict.fromkeys(Variable, 250.0) | {
    Variable.GH: 450.0,
    Variable.PS: 400.0,
    Variable.MSL: 400.0,
    Variable.Q: 150.0,
}
_SUSPECT = 2.0  # a departure within this many observation errors needs no second opinion
_BATCH = 20_000


@dataclass(frozen=True)
class _Reports:
    position: Floats  # (report, 3), in correlation lengths
    station: Index
    departure: Floats
    error: Floats
    spread: Floats  # the background's error

    def __getitem__(self, rows: Index | Mask) -> _Reports:
        return _Reports(**{name: column[rows] for name, column in vars(self).items()})


def check_departures(
    departures: Observations, spread: Floats, layer: Index, background: float, buddy: float
) -> tuple[Fates, Floats]:
    """Fates, and each report's distance from its neighbours' estimate in expected deviations.

    `departures.value` is observation minus background, and `spread` the background's error.
    """
    length = np.array([_LENGTH_KM[variable] for variable in Variable])[departures.variable]
    reports = _Reports(
        cartesian(departures.lat, departures.lon) / length[:, None],
        station_codes(departures),
        departures.value.astype(float),
        departures.error.astype(float),
        spread,
    )
    far = np.abs(reports.departure) > background * np.hypot(reports.error, spread)
    distance, supported = np.zeros(len(far)), np.zeros(len(far), dtype=bool)
    kind = layer * len(Variable) + departures.variable
    for value in np.unique(kind):
        rows = np.flatnonzero(kind == value)
        distance[rows], supported[rows] = _judge(reports[rows], buddy)
    failed = distance > buddy
    fate = np.select(
        [far & (failed | ~supported), failed], [Fate.BACKGROUND, Fate.BUDDY], Fate.USED
    )
    return fate.astype(np.uint8), distance


def _judge(reports: _Reports, limit: float) -> tuple[Floats, Mask]:
    """Distances from the buddies' estimate, and whether that explains most of the departure."""
    size = np.abs(reports.departure)
    distance, supported = np.zeros_like(size), np.zeros(len(size), dtype=bool)
    suspects = np.flatnonzero(size > min(_SUSPECT, limit) * reports.error)
    trusted = np.ones(len(size), dtype=bool)
    # A gross error first drags its neighbours down with it. They are heard again without it.
    for bar in (3 * limit, limit, limit):
        if not suspects.size or not trusted.any():
            break
        pool = _one_for_each_place(reports[trusted])
        tree = KDTree(pool.position)
        for rows in np.array_split(suspects, 1 + len(suspects) // _BATCH):
            estimate, deviation = _estimate(reports[rows], pool, tree)
            miss = np.abs(reports.departure[rows] - estimate)
            distance[rows], supported[rows] = miss / deviation, miss < size[rows] / 2
        trusted = distance <= bar
        suspects = suspects[distance[suspects] > 1]
    return distance, supported


def _one_for_each_place(reports: _Reports) -> _Reports:
    """A station's many levels and hours would otherwise crowd out every other buddy."""
    keys = np.c_[reports.station, np.rint(2 * reports.position).astype(np.int64)]
    order = np.lexsort((reports.error, *keys.T))
    return reports[order[np.r_[True, np.diff(keys[order], axis=0).any(1)]]]


def _estimate(targets: _Reports, pool: _Reports, tree: KDTree) -> tuple[Floats, Floats]:
    """Each target's departure as its buddies see it, and the deviation of a sound one from that."""
    ranks = np.arange(1, min(_CANDIDATES, len(pool.error)) + 1)
    apart, index = tree.query(targets.position, ranks)  # (target, candidate)
    foreign = (pool.station[index] != targets.station[:, None]) & (apart < 6)
    pick = np.argsort(~foreign, axis=1, kind="stable")[:, :_BUDDIES]
    apart, index, foreign = (np.take_along_axis(a, pick, 1) for a in (apart, index, foreign))
    buddies = pool[index]
    buddies = replace(buddies, departure=np.where(foreign, buddies.departure, 0))

    # Where most buddies are far from the background, it is worse than the ensemble believes.
    excess = np.median(buddies.departure**2 - buddies.spread**2 - buddies.error**2, axis=1)
    spread = np.sqrt(targets.spread**2 + np.maximum(excess, (0.01 * targets.error) ** 2))

    offset = buddies.position - targets.position[:, None]
    between = np.linalg.norm(offset[:, :, None] - offset[:, None], axis=-1)
    covariance = _correlation(between) * (foreign[:, :, None] & foreign[:, None])
    covariance += np.eye(index.shape[1]) * ((buddies.error / spread[:, None]) ** 2 + 1e-6)[:, None]
    link = _correlation(apart) * foreign
    weight = np.linalg.solve(covariance, link[..., None])[..., 0]
    unexplained = spread**2 * np.maximum(0, 1 - (weight * link).sum(1))
    return (weight * buddies.departure).sum(1), np.sqrt(targets.error**2 + unexplained)


def _correlation(distance: Floats) -> Floats:
    return np.asarray((1 + distance) * np.exp(-distance))
