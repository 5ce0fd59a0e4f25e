"""The background and buddy checks.

Each report is compared with an optimal interpolation of other stations' departures, of the same
series and layer. Neighbours can condemn a report that the background accepts, and can save one
that it does not: after a cold start or a missed storm, it is the background that is wrong.
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import numba
import numpy as np
from scipy.spatial import KDTree

from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats, cartesian
from firstguess_obsproc.groups import Index, Mask, group_numbers
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate, Fates, station_codes

_BUDDIES = 8
# The nearest reports, from which buddies are picked. Trying few first takes a quarter less time.
_CANDIDATES = (10, 24)
_FARTHEST = 6.0  # correlation lengths
_SUSPECT = 2.0  # a departure within this many observation errors needs no second opinion
_OTHER_SEASON = 4  # A cold start can be this much further off, as in the polar stratosphere.


class _Departures(NamedTuple):
    position: Floats  # (report, 3), in correlation lengths
    station: Index
    departure: Floats
    error: Floats
    spread: Floats  # the background's error
    rank: Index  # sorts by place (the upper 32 bits), and then by error


def check_departures(
    departures: Observations,
    spread: Floats,
    layer: Index,
    background: float,
    buddy: float,
    threads: int = 1,
    cold: bool = False,
) -> tuple[Fates, Floats]:
    """Fates, and each report's distance from its neighbours' estimate in expected deviations.

    `departures.value` is observation minus background, and `spread` the background's error.
    """
    length = types.look_up(departures.variable, lambda variable: variable.buddy_km)
    position = cartesian(departures.lat, departures.lon) / length[:, None]
    station, error = station_codes(departures), departures.error.astype(np.float32)
    kind = types.series(departures) * (layer.max(initial=0) + 1) + layer
    kind = kind.astype(np.min_scalar_type(kind.max(initial=0)))  # Short numbers sort far faster.
    # A station's many levels and hours would crowd out every other buddy, so each place has one.
    place = group_numbers(kind, station, *np.rint(2 * position).astype(np.int16).T)
    sizes = (column.astype(float) for column in (departures.value, departures.error, spread))
    reports = _Departures._make([position, station, *sizes, place << 32 | error.view(np.uint32)])
    far = np.abs(reports.departure) > background * np.hypot(reports.error, spread)
    # Neighbours can share a fault, as the reports of one flight do when each has a name of its own.
    most = types.look_up(departures.variable, lambda variable: variable.gross)
    absurd = far & (np.abs(reports.departure) > (_OTHER_SEASON if cold else 1) * most)
    distance, supported = np.where(absurd, np.inf, 0.0), np.zeros(len(far), dtype=bool)
    order = np.argsort(kind, kind="stable")
    order = order[~absurd[order]]  # They are nobody's buddies either.

    def judge(rows: Index) -> None:
        of_one_kind = _Departures._make(column.take(rows, 0) for column in reports)
        distance[rows], supported[rows] = _judge(of_one_kind, buddy)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(judge, np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)))
    failed = distance > buddy
    fate = np.select(
        [far & (failed | ~supported), failed], [Fate.BACKGROUND, Fate.BUDDY], Fate.USED
    )
    return fate.astype(np.uint8), distance


def _judge(reports: _Departures, limit: float) -> tuple[Floats, Mask]:
    """Distances from the buddies' estimate, and whether that explains most of the departure."""
    size = np.abs(reports.departure)
    distance, supported = np.zeros_like(size), np.zeros(len(size), dtype=bool)
    suspects = np.flatnonzero(size > min(_SUSPECT, limit) * reports.error)
    ranked = reports.rank.argsort(kind="stable")
    trusted, pool, reach = ranked, np.zeros(0, np.intp), np.full(len(size), np.inf)
    # A gross error makes its neighbours look wrong too, so they are judged again without it.
    for bar in (3 * limit, limit, limit):
        if not suspects.size or not trusted.size:
            break
        place = reports.rank[trusted] >> 32
        before, pool = pool, trusted[np.r_[True, place[1:] != place[:-1]]]
        rows = _affected(reports, suspects, reach, before, pool) if before.size else suspects
        if rows.size:
            estimate, deviation, reach[rows] = _estimate(reports, rows, pool)
            miss = np.abs(reports.departure[rows] - estimate)
            distance[rows], supported[rows] = miss / deviation, miss < size[rows] / 2
        trusted = ranked[distance[ranked] <= bar]
        suspects = suspects[distance[suspects] > 1]
    return distance, supported


def _affected(
    reports: _Departures, rows: Index, reach: Floats, before: Index, pool: Index
) -> Index:
    """Those of `rows` near which the pool has changed. The others keep their estimates."""
    changed = np.zeros(len(reach), bool)
    changed[before] = True
    changed[pool] ^= True
    if not changed.any():
        return rows[:0]
    nearest = KDTree(reports.position[changed]).query(reports.position.take(rows, 0))[0]
    return np.asarray(rows[nearest <= reach[rows]])


def _estimate(reports: _Departures, targets: Index, pool: Index) -> Floats:
    """(3, target): the buddies' estimate of its departure, and that estimate's expected miss.

    The third is its reach, beyond which no report could have been a candidate.
    """
    tree = KDTree(reports.position.take(pool, 0), balanced_tree=False, compact_nodes=False)
    result, pending = np.empty((3, len(targets))), np.arange(len(targets))
    for count in _CANDIDATES:
        rows, count = targets[pending], min(count, len(pool))
        nearest = tree.query(reports.position.take(rows, 0), count)
        apart, index = (x.reshape(-1, count) for x in nearest)
        answers, scratch = np.empty((3, len(rows))), np.empty((_BUDDIES + 3, _BUDDIES))
        buddies = np.empty(_BUDDIES, np.intp)
        _interpolate(*reports[:-1], rows, pool[index], apart, buddies, scratch, answers)
        result[:2, pending] = answers[:2]
        result[2, pending] = apart[:, -1] + 1e-9 if count < len(pool) else np.inf
        pending = pending[
            (answers[2] < _BUDDIES) & (apart[:, -1] < _FARTHEST) & (count < len(pool))
        ]
        if not pending.size:
            break
    return result


@numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)  # type: ignore[untyped-decorator]
def _interpolate(
    position: Floats, station: Index, departure: Floats, error: Floats, spread: Floats,
    targets: Index, candidates: Index, apart: Floats, buddies: Index, scratch: Floats, out: Floats,
) -> None:  # fmt: skip
    """Fill `out` (3, target) with the estimate, the deviation and the number of buddies.

    `candidates` and their distances `apart` are (target, candidate), nearest first.
    """
    # The rows of `scratch` are the covariance's Cholesky factor L, and then these three vectors.
    link, value, excess = scratch[_BUDDIES], scratch[_BUDDIES + 1], scratch[_BUDDIES + 2]
    for n in range(len(targets)):
        target, count, filled = targets[n], 0, 0
        # Where most buddies are far from the background, it is worse than the ensemble believes.
        # Where buddies are few, other candidates fill `excess` as though they agreed with it.
        for wanted in range(1, -1, -1):
            for k in range(apart.shape[1]):
                row, r = candidates[n, k], apart[n, k]
                if (
                    filled < _BUDDIES
                    and (station[row] != station[target] and r < _FARTHEST) == wanted
                ):
                    square = -spread[row] * spread[row] - error[row] * error[row]
                    if wanted:
                        buddies[count], link[count] = row, (1 + r) * math.exp(-r)
                        square += departure[row] * departure[row]
                        count += 1
                    i, filled = filled, filled + 1
                    while i and excess[i - 1] > square:
                        excess[i], i = excess[i - 1], i - 1
                    excess[i] = square
        median, its_error = (excess[(filled - 1) // 2] + excess[filled // 2]) / 2, error[target]
        variance = spread[target] * spread[target] + max(median, 1e-4 * its_error * its_error)

        estimate, unexplained = 0.0, 1.0
        for i in range(count):
            row = buddies[i]
            pivot, value[i] = 1 + 1e-6 + error[row] * error[row] / variance, departure[row]
            for j in range(i):
                square = 0.0
                for axis in range(3):
                    offset = position[row, axis] - position[buddies[j], axis]
                    square += offset * offset
                r = math.sqrt(square)
                entry = (1 + r) * math.exp(-r)
                for k in range(j):
                    entry -= scratch[i, k] * scratch[j, k]
                scratch[i, j] = entry = entry * scratch[j, j]
                pivot -= entry * entry
                link[i] -= entry * link[j]
                value[i] -= entry * value[j]
            scratch[i, i] = 1 / math.sqrt(pivot)  # The diagonal is only ever divided by.
            link[i], value[i] = link[i] * scratch[i, i], value[i] * scratch[i, i]
            estimate += link[i] * value[i]
            unexplained -= link[i] * link[i]
        out[0, n], out[2, n] = estimate, count
        out[1, n] = math.sqrt(its_error * its_error + variance * max(unexplained, 0.0))


with suppress(RuntimeError):  # If no folder is writable, each process compiles for itself.
    _interpolate.enable_caching()
