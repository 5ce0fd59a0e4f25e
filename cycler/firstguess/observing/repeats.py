"""Old values under new times, as from a feed that stamps its last file again.

One value can repeat by chance. A whole sounding cannot, and neither can twenty neighbours.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from firstguess.observing.sites import Sites, split
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask

_LEVELS = 8  # values aloft that never all repeat by chance
_NEIGHBOURS, _FEWEST, _AGREEING = 20, 10, 0.9
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def fingerprints(sites: Sites, table: Observations) -> Index:
    """(site,): a hash of its values and their positions, but not of their times or order.

    It is 0 where all values are, because calms last.
    """
    key = table.variable.astype(np.uint64)
    for column in (table.lat, table.lon, np.where(table.surface, 0, table.pressure), table.value):
        key = (key ^ column.view(np.uint32)) * _SCRAMBLE
        key ^= key >> 32
    sums = np.zeros(len(sites), np.int64)
    np.add.at(sums, sites.of_row, key.view(np.int64) * (table.value != 0))
    return sums


def repeated(sites: Sites, now: Index, earlier: Sequence[Index]) -> Mask:
    """(site,): whether it repeats one of the earlier cycles, whose fingerprints are sorted."""
    stale, order = np.zeros(len(sites), bool), now.argsort()
    ordered = now[order]
    for before in filter(len, earlier):
        same = np.empty(len(sites), bool)
        same[order] = before.take(np.searchsorted(before, ordered), mode="clip") == ordered
        same &= now != 0
        stale |= same & ~sites.surface & (sites.count >= _LEVELS)
        if (same & ~stale).sum() < _FEWEST * _AGREEING:
            continue
        telling = np.flatnonzero(now != 0)
        for kind in split(telling, sites.kind[telling]):
            for feed in sites.feeds(kind, _FEWEST):
                stale[_with_their_neighbours(sites, feed, same, stale)] = True
    return stale


def _with_their_neighbours(sites: Sites, feed: Index, same: Mask, stale: Mask) -> Index:
    """The sites that repeat, of each neighbourhood where nearly all do."""
    if same[feed].mean() >= _AGREEING:
        return feed[same[feed]]
    if not len(suspects := feed[same[feed] & ~stale[feed]]):
        return suspects
    around = feed[sites.nearest(suspects, feed, _NEIGHBOURS)[1]]
    around = around[same[around].mean(1) >= _AGREEING]
    return np.asarray(around[same[around]])
