"""A sparse approximate inverse of the innovations' covariance (Vecchia 1988).

The superobs are put in a scattered order, and each is regressed on the nearest few before it. Early
ones are far apart and so carry the large scales, which are what slows a plain solve. Nothing here
changes where a solve ends, but only how fast.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_array

from firstguess.observing.operator import ObsOperator
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.vecchia import LARGEST_SET
from firstguess_kernels.vecchia.search import earlier
from firstguess_obsproc import types
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.groups import Index
from firstguess_obsproc.qc import Mask

_WINDS, _MASS = ("u", "v"), ("height", "temperature")
# Which families take how many neighbours, among which, and how many km a unit of ln p counts for.
_ACROSS = ((_WINDS, 9, _WINDS + _MASS, 1500), (_MASS, 15, _MASS, 300))
# Each also takes some of its own. Heights are precise beside their background, and need the most.
_WITHIN, _WITHIN_HEIGHTS, _WITHIN_KM = 9, 15, 1500
# A sounder's channels overlap, so each takes the others of its spot, and then its own around it.
_DEEP = ((16, 200), (12, 4000))


def conditioning_sets(H: ObsOperator) -> csr_array:
    """Each superob's row holds some earlier superobs, and last itself."""
    position, family = cartesian(H.table.lat, H.table.lon), types.families(H.table)
    order, height = np.random.default_rng(0).permutation(len(H)), H.log_pressure

    def within(names: Sequence[str]) -> Mask:
        return np.asarray(np.any([family.get(name, np.zeros(len(H), bool)) for name in names], 0))

    def search(takers: Sequence[str], count: int, among: Sequence[str], km: float) -> list[Index]:
        rows = order[within(among)[order]]
        asking = within(takers)[rows]
        nearest = earlier(np.c_[position[rows], km * height[rows]], asking, count)
        return [rows[asking], np.append(rows, -1)[nearest[asking]]]

    deep = {v.family or v.name for v in types.variables().values() if v.place == "column"}
    rules: list[tuple[Sequence[str], int, Sequence[str], float]] = [*_ACROSS]
    for name in family:
        within_family = [(_WITHIN_HEIGHTS if name == "height" else _WITHIN, _WITHIN_KM)]
        rules += [([name], n, [name], km) for n, km in (_DEEP if name in deep else within_family)]
    jobs = [partial(search, *rule) for rule in rules]
    sets, taken = np.full((len(H), LARGEST_SET - 1), -1), np.zeros(len(H), int)
    for rows, nearest in side_by_side(torch.empty(0), jobs):
        first = taken[rows].max(initial=0)
        sets[rows, first : first + nearest.shape[1]] = nearest
        taken[rows] = first + nearest.shape[1]
    sets.sort(1)
    sets[:, 1:][np.diff(sets, axis=1) == 0] = -1
    return with_themselves(sets)


def with_themselves(sets: Index) -> csr_array:
    """From each superob's others (superob, place), where -1 stands for none."""
    sets = np.c_[sets, np.arange(len(sets))].astype(np.int32)
    index, starts = sets[sets >= 0], np.r_[0, (sets >= 0).sum(1).cumsum()].astype(np.int32)
    return csr_array((np.empty(len(index), np.float32), index, starts), shape=(len(sets),) * 2)
