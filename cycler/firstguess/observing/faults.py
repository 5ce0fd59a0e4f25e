"""Telling a broken feed from weather that the background missed.

The buddy check cannot, because the stations of one feed vouch for each other. But missed weather is
smooth and no wider than a storm. A feed's fault is the same at all of its stations, and ends in a
step at the first station of another feed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from firstguess.observing.sites import PRESSURE, QUANTITIES, Sites, split
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import Index
from firstguess_obsproc.qc import Mask

FEWEST = 12  # sites in a group
_VALLEY = 25  # likewise, of air at the surface
_CALM = -1.1  # offset, as a share of the background
_NEIGHBOURS, _LINK_KM = 8, 1000.0
_SUSPECT = (
    1.3  # deviations. A group grows from sites that are this far off, as their neighbours are.
)
_PEER_PRESSURE = 3.0  # ln of the odds that a site shares the fault of all its neighbours
_KNOWN = 6.0  # likewise for a fault that is proven, and for a site that is known to have had it
_SITE_KM = 10.0  # within which it is the same site
_NEAR_KM, _MIDST_KM = 500.0, 120.0  # from a known fault, of the sites that are examined for it
_NEARLY_ALL = 0.8

# A step is fitted to so many members and as many witnesses, which are other sites near them.
_SAMPLE, _WITNESS_KM = 150, 1000.0
_MISSED = 0.3  # Weather is allowed this share of the offset, beyond its expected deviation.
_LOCAL, _LOCAL_KM = 0.7, 250.0  # the share of a deviation that only close sites share
_UNEVEN = 1.5  # the most scatter about the offset, in its expected size
_THROUGHOUT = 0.4  # the least share of the offset that the highest levels have too
_SHARP = 0.75  # the least step, as a share of the offset
_SURE, _SURE_IF_HUGE = 11.0, 6.0  # and in its own deviations: for the least offset, and for any
_SURE_OF_A_FILE = 4.5  # Weather does not know which file a station is in.

_WILD, _STILL_WILD = 3.5, 2.0  # median sizes of departures


@dataclass(frozen=True)
class Fault:
    quantity: int  # its place in QUANTITIES
    offset: float  # NaN where the departures are large and have nothing else in common
    members: Index  # sites


def offset_faults(sites: Sites, free: Mask) -> Iterator[Fault]:
    """Among the `free` sites. The caller may take sites from those between two faults."""
    bar = np.maximum(_SUSPECT * sites.deviation, 0.7 * sites.least)
    for kind in split(np.arange(len(sites)), sites.kind):
        for feed, sign in product(sites.feeds(kind, FEWEST), (1, -1)):
            rest = feed[free[feed]]
            for core in _clusters(sites, rest, sign * sites.offset[rest] > bar[rest]):
                if not free[core].all():
                    continue
                offset, members = _grown(sites, core, feed[free[feed]])
                if _is_a_step(sites, members, kind[free[kind]], offset):
                    quantity = int(sites.quantity[kind[0]])
                    yield Fault(quantity, offset, _completed(sites, members, kind))


def wild_faults(sites: Sites, free: Mask, anchored: Mask) -> Iterator[Fault]:
    """Likewise. Only a background that recent reports have `anchored` cannot be wildly wrong."""
    for kind in split(np.arange(len(sites)), sites.kind):
        if (sites.size[kind] > _WILD).sum() >= FEWEST:
            for feed in sites.feeds(kind, FEWEST):
                if len(members := _wild(sites, feed[free[feed]], anchored)):
                    yield Fault(int(sites.quantity[kind[0]]), np.nan, members)


def sharing(sites: Sites, free: Mask, quantity: int, offset: float, places: Floats) -> Index:
    """The sites near `places` (place, 3) that have a known fault, which takes less proof.

    Each feed is heard apart. A wild one may be misplaced, which spoils all of its quantities.
    """
    near = np.flatnonzero(free & ((sites.quantity == quantity) | np.isnan(offset)))
    apart = np.full(len(sites), np.inf)
    apart[near] = sites.distance(near, places, _NEAR_KM)
    near, accused, odds = np.flatnonzero(np.isfinite(apart)), [near[:0]], np.zeros(len(sites))
    label = (sites.file[near] * 2**16 + sites.report_type[near]) * 2**8 + sites.kind[near]
    proof = 0.0
    for feed in split(near, label):
        # It is judged by its sites in the midst of the fault, or else by the nearest few.
        midst = feed[apart[feed] <= max(_MIDST_KM, np.sort(apart[feed])[:_NEIGHBOURS].max())]
        if np.isnan(offset):
            if len(midst) >= FEWEST and np.median(sites.size[midst]) > _STILL_WILD:
                accused.append(feed[apart[feed] <= _MIDST_KM])
        elif (share := min(sites.typical_offset(midst) / offset, 1)) > 0.5:
            accused.append(feed)
            odds[feed] = _odds(sites, feed, share * offset)
            proof += _odds(sites, midst, offset).sum()
    suspects = np.concatenate(accused)
    if np.isnan(offset):
        return suspects
    if proof < _KNOWN:
        return suspects[:0]
    # Reports that were left in for happening to fit would be a biased sample, and the only one.
    odds += _KNOWN * (apart < _SITE_KM)
    return np.concatenate(
        [
            kind[_voted(odds[kind], *sites.nearest(kind, kind, _NEIGHBOURS + 1), proven=True)]
            for kind in split(suspects, sites.kind[suspects])
        ]
    )


def _clusters(sites: Sites, feed: Index, suspect: Mask) -> list[Index]:
    """Connected sets of suspects among suspects, the largest first."""
    rows = np.flatnonzero(suspect)
    if len(rows) < FEWEST:
        return []
    apart, index = sites.nearest(feed[rows], feed, _NEIGHBOURS + 1)
    linked = suspect[index] & (apart < _LINK_KM)
    core = linked.sum(1) > _NEIGHBOURS * 0.7
    source, neighbour = np.nonzero(linked & core[:, None])
    ends = (source, np.searchsorted(rows, index[source, neighbour]))
    graph = coo_array((np.ones(len(source), bool), ends), shape=(len(rows), len(rows)))
    label = connected_components(graph, directed=False)[1]
    large = np.bincount(label)[label] >= FEWEST
    return sorted(split(feed[rows[large]], label[large]), key=len, reverse=True)


def _grown(sites: Sites, core: Index, feed: Index) -> tuple[float, Index]:
    """The offset of a cluster, and all the sites that adjoin it and share that offset."""
    offset = sites.typical_offset(core)
    if not _is_large(sites, core, offset):
        return offset, core[:0]
    feed = feed[np.isfinite(sites.distance(feed, sites.position[core], 2 * _LINK_KM))]
    apart, index = sites.nearest(feed, feed, _NEIGHBOURS + 1)
    member = _voted(_odds(sites, feed, offset), apart, index, proven=False)
    source, neighbour = np.nonzero(member[:, None] & member[index] & (apart < _LINK_KM))
    ends = (source, index[source, neighbour])
    graph = coo_array((np.ones(len(source), bool), ends), shape=(len(feed), len(feed)))
    label = connected_components(graph, directed=False)[1]
    members = feed[member & np.isin(label, label[np.isin(feed, core)])]
    return (sites.typical_offset(members) if len(members) else offset), members


def _odds(sites: Sites, among: Index, offset: float) -> Floats:
    """ln of how much likelier each site's departures are with this offset than without."""
    return np.asarray(offset * (sites.offset[among] - offset / 2) / sites.deviation[among] ** 2)


def _voted(odds: Floats, apart: Floats, index: Index, proven: bool) -> Mask:
    """Which sites have the fault. Neighbours decide for one that cannot tell, as in a calm."""
    heard, belief = apart < _LINK_KM, np.tanh(odds / 2)
    for _ in range(4):
        opinion = (heard * belief[index]).sum(1) / index.shape[1]
        # A proven fault overrules a site that it surrounds, but must not spread over its border.
        pressure = _KNOWN * np.abs(opinion) if proven else _PEER_PRESSURE
        belief = np.tanh((odds + pressure * opinion) / 2)
    return np.asarray(belief > 0)


def _is_large(sites: Sites, members: Index, offset: float) -> bool:
    least, deviation = np.median([sites.least[members], sites.deviation[members]], axis=1)
    return bool(abs(offset) > max(least, _SUSPECT * deviation))


def _is_a_step(sites: Sites, members: Index, kind: Index, offset: float) -> bool:
    """Whether an even offset at just these sites explains what no smooth weather can."""
    telling = members[sites.deviation[members] < abs(offset) / _SUSPECT]
    if len(telling) < FEWEST or not _is_large(sites, telling, offset):
        return False
    quantity = sites.quantity[telling[0]]
    scaled = QUANTITIES[quantity].unit is None
    # The air at the ground of a valley or a plateau can be all its own: calm, dry or cold.
    local = len(telling) < _VALLEY or (scaled and _CALM < offset < 0)
    if local and sites.surface[telling[0]] and quantity != PRESSURE:
        return False
    # Missed weather fades or reverses toward the tropopause, and a sensor's fault does not.
    upper = sites.upper_offset[telling] / offset
    if np.isfinite(upper).sum() > len(upper) / 2 and np.nanmedian(upper) < _THROUGHOUT:
        return False
    # A factor multiplies the reports' noise too.
    noise = sites.deviation[telling] * max(1, scaled * abs(1 + offset))
    scatter = np.abs(sites.offset[telling] - offset) / np.hypot(noise, offset / 8)
    if np.median(scatter) / 0.6745 > _UNEVEN:
        return False
    step, deviation = _fitted_step(sites, telling, np.setdiff1d(kind, members), offset)
    needed = _sureness(sites, members, kind, offset)
    # Part of an offset can be weather, so the step itself must be more than a sound network's.
    large = abs(step) > max(needed * deviation, np.median(sites.least[telling]))
    return bool(step / offset > _SHARP and large)


def _sureness(sites: Sites, members: Index, kind: Index, offset: float) -> float:
    """How many of its own deviations a step must be. Sound networks have small ones, but sure."""
    file = sites.file[kind] == sites.file[members[0]]
    if not file.all() and len(np.setxor1d(kind[file], members)) < (1 - _NEARLY_ALL) * len(members):
        return _SURE_OF_A_FILE
    least, deviation = np.median([sites.least[members], sites.deviation[members]], axis=1)
    smallness = least / abs(offset) * min(1, 2 * deviation / abs(offset))
    return float(max(_SURE_IF_HUGE, _SURE * np.sqrt(smallness)))


def _fitted_step(sites: Sites, members: Index, others: Index, offset: float) -> tuple[float, float]:
    """The step between members and others, and its deviation, by generalised least squares."""
    apart, beside = sites.nearest(others, members, 1)
    order = np.argsort(apart[:, 0], kind="stable")[:_SAMPLE]
    order = order[apart[order, 0] < _WITNESS_KM]
    inside = np.union1d(members[beside[order, 0]], members[:: -(-len(members) // _SAMPLE)])
    rows = np.r_[inside, others[order]]
    member = (np.arange(len(rows)) < len(inside)).astype(float)

    km = cdist(sites.position[rows], sites.position[rows])
    r = km / QUANTITIES[sites.quantity[rows[0]]].length_km
    weather, error = np.hypot(sites.spread[rows], _MISSED * offset), sites.error[rows]
    covariance = np.outer(weather, weather) * (1 + r) * np.exp(-r) + np.diag(error**2 / 2)
    # Coasts, mountains and fronts that the grid cannot resolve make steps too, but short ones.
    local = np.hypot(error, weather) * _LOCAL
    covariance += np.outer(local, local) * np.exp(-km / _LOCAL_KM)
    # No gross error may pass for a cliff.
    departure = (sites.offset[rows] / offset).clip(-0.5, 1.5) * offset
    weight = cho_solve(cho_factor(covariance), member)
    return float(weight @ departure / (weight @ member)), float((weight @ member) ** -0.5)


def _completed(sites: Sites, members: Index, kind: Index) -> Index:
    """With the rest of any file or report type that is nearly all among them."""
    feeds = sites.feeds(kind, FEWEST)
    whole = [feed for feed in feeds if np.isin(feed, members).mean() > _NEARLY_ALL]
    return np.unique(np.concatenate([members, *whole]))


def _wild(sites: Sites, feed: Index, anchored: Mask) -> Index:
    """The whole feed, or a part of it, if its departures are huge over more than a storm covers."""
    for part in [feed, *_clusters(sites, feed, sites.size[feed] > _WILD)]:
        judged = part[anchored[part]]
        if len(judged) < 2 * FEWEST or np.median(sites.size[judged]) < _WILD:
            continue
        radius = np.sqrt(sites.position[judged].var(0).sum())
        if radius > QUANTITIES[sites.quantity[part[0]]].widest_km:
            return part
    return feed[:0]


def misplaced(sites: Sites, wild: Index) -> Mask:
    """The sites of each file that is mostly wild, in several quantities.

    Its other reports are as wrong, though they happen to fit where the weather is alike.
    """
    whole = np.zeros(len(sites), bool)
    for part in split(wild, sites.file[wild]):
        file = sites.file == sites.file[part[0]]
        if 2 * len(part) > file.sum() and len(np.unique(sites.quantity[part])) > 1:
            whole |= file
    return whole
