"""Noticing that a feed has died or dwindled, while the files still arrive.

A feed is one network's reports of one quantity, in one region or in all. Its size is its number of
sites: stations, or the one-degree boxes in which each moving platform was seen. Its usual size at
an hour of the day is the most that it has kept up for two days, so a loss never becomes usual.
Each cycle's record hands these on to the cycle a day later.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from math import sqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from firstguess.observing.names import (
    INSTRUMENTS,
    NETWORKS,
    PLATFORMS,
    REGIONS,
    listed,
    platform_of,
    region_of,
)
from firstguess.observing.sites import QUANTITIES
from firstguess.store.layout import name_of
from firstguess.store.reading import DamagedError, StoredCycle, read_note
from firstguess.verify.columns import as_array
from firstguess.verify.labels import counted

_DAY = timedelta(days=1)
_ALL, _SURFACE = "all", "surface "
_TOTAL = "values"  # the key of all the values of a cycle, which are watched like a feed
_ARRIVED = ["used", "withheld", "listed", "background", "buddy", "group"]
_INTERMITTENT = ("satellite winds", *INSTRUMENTS, "bogus")  # Whole regions of these come and go.
_MOVING = ("aircraft", *_INTERMITTENT)
_FEWEST = 10  # sites in a feed that is watched
_MOST_NAMES = 7


class Feed(NamedTuple):
    network: str  # one of PLATFORMS
    region: str
    quantity: str

    @classmethod
    def of(cls, key: str) -> Feed:
        return cls(*key.split("/")) if key != _TOTAL else cls(_ALL, _ALL, _ALL)

    def least(self, usual: float) -> float:
        """The smallest size that is no outage, allowing for the noise of a count."""
        if self.network in _MOVING:
            return usual / 4 - 2 * sqrt(usual)
        if self.network == _ALL:
            return usual / 2
        return usual / 2 - sqrt(usual) if usual >= _FEWEST * (1 + (self.region != _ALL)) else 0


@dataclass(frozen=True)
class Census:
    """`feeds` in cycle.json. The keys are network/region/quantity."""

    sizes: dict[str, int] = field(default_factory=dict)
    usual: dict[str, int] = field(default_factory=dict)  # at this hour of the day
    outages: dict[str, list[int]] = field(default_factory=dict)  # the size, and the usual one

    def without(self, keys: Collection[str]) -> Census:
        parts = vars(self).values()
        return Census(*({k: v for k, v in part.items() if k not in keys} for part in parts))


def take_census(
    feedback: pa.Table, directory: Path, time: datetime, step: timedelta, start: datetime
) -> Census:
    def before(lag: timedelta) -> Census | None:
        return _stored(directory, time - lag) if time - lag >= start else None

    sizes = _sizes(feedback)
    # If a cycle's record is damaged, an older one takes its place.
    yesterday = next(filter(None, (before(days * _DAY) for days in range(1, 8))), None)
    last = next(filter(None, (before(n * step) for n in range(1, 5))), Census())
    if yesterday:
        lasting = {key: min(size, yesterday.sizes.get(key, 0)) for key, size in sizes.items()}
        usual = yesterday.usual | {
            key: size for key, size in lasting.items() if size > yesterday.usual.get(key, 0)
        }
        expected = usual
    else:
        earlier = [census for n in range(1, _DAY // step) if (census := before(n * step))]
        usual, expected = sizes, dict(_from_other_hours(earlier, before(_DAY / 2)))

    def is_short(key: str, normal: int, counts: dict[str, int] = sizes) -> bool:
        return counts.get(key, 0) < Feed.of(key).least(normal)

    # An outage lasts through the hours at which its feed is small anyway.
    outages = {key: pair for key, pair in last.outages.items() if is_short(key, pair[1])}
    for key, size in expected.items() if sizes else ():  # With none, the cycle is forecast-only.
        feed = Feed.of(key)
        intermittent = feed.network in _INTERMITTENT and feed.region != _ALL
        if intermittent and not (yesterday and is_short(key, size, yesterday.sizes)):
            continue
        if is_short(key, size) and size >= outages.get(key, [0, 0])[1]:
            outages[key] = [sizes.get(key, 0), size]
    # Feeds that are too small to be watched would only fill the record.
    usual = {key: size for key, size in usual.items() if size >= _FEWEST}
    sizes = {key: size for key, size in sizes.items() if size >= _FEWEST or key in usual}
    return Census(sizes, usual, outages)


def outage_warnings(census: Census) -> list[str]:
    """A sentence for each network."""
    networks: dict[str, dict[Feed, list[int]]] = defaultdict(dict)
    for key, pair in census.outages.items():
        networks[Feed.of(key).network][Feed.of(key)] = pair
    if networks.keys() == {_ALL}:
        size, usual = census.outages[_TOTAL]
        return [f"only {size:,} observations came; {usual:,} are usual"]
    return [_sentence(name, feeds) for name, feeds in networks.items() if name != _ALL]


def _sentence(network: str, feeds: dict[Feed, list[int]]) -> str:
    regional = {feed: pair for feed, pair in feeds.items() if feed.region != _ALL}
    feeds = dict(sorted((regional or feeds).items(), key=lambda item: item[1][0] - item[1][1]))
    regions = list(dict.fromkeys(feed.region for feed in feeds))
    if regions[_MOST_NAMES + 1 :]:
        regions[_MOST_NAMES:] = [f"{len(regions) - _MOST_NAMES} more regions"]
    quantities = list(dict.fromkeys(feed.quantity for feed in feeds))
    size, usual = np.sum([p for feed, p in feeds.items() if feed.quantity == quantities[0]], 0)
    quantities.sort()
    if all(name.startswith(_SURFACE) for name in quantities):
        quantities[1:] = [name.removeprefix(_SURFACE) for name in quantities[1:]]
    return (
        f"an outage of {listed(quantities)} from {NETWORKS[PLATFORMS.index(network)]}"
        + (f" in {listed(regions)}" if regional else "")
        + f": {counted(size, 'site')} reported, where {usual:,} were expected"
    )


def _from_other_hours(earlier: list[Census], opposite: Census | None) -> Iterator[tuple[str, int]]:
    """What a run may expect in its first day, before it has seen this hour.

    Surface networks report round the clock, and so do aircraft, though not in each region.
    Soundings are alike only twelve hours apart. Any hour has about half of another's, or more.
    """
    for key in dict.fromkeys(key for census in earlier for key in census.sizes):
        network, region, quantity = Feed.of(key)
        at_surface = quantity.startswith(_SURFACE) and network not in ("soundings", *_MOVING)
        if at_surface or (network, region) == ("aircraft", _ALL):
            yield key, min(census.sizes.get(key, 0) for census in earlier) // 2
        elif opposite and network not in (_ALL, *_MOVING):
            yield key, opposite.sizes.get(key, 0) // 2


def _sizes(feedback: pa.Table) -> dict[str, int]:
    names = ["station", "report_type", "variable", "surface", "lat", "lon"]
    rows = feedback.select(names).filter(pc.is_in(feedback["fate"], pa.array(_ARRIVED)))
    if not len(rows):
        return {}
    report_type, variable, lat, lon = (
        as_array(name, rows[name]) for name in ("report_type", "variable", "lat", "lon")
    )
    quantity = np.zeros(len(rows), np.uint8)
    for number, each in enumerate(QUANTITIES):
        quantity[np.isin(variable, each.variables)] = number
    keys = {"network": platform_of(report_type, variable), "quantity": quantity}
    keys |= {"surface": rows["surface"], "station": rows["station"]}
    sites = pa.table(keys | {"lat": np.floor(lat), "lon": np.floor(lon)})
    sites = sites.group_by(sites.column_names, use_threads=False).aggregate([])
    region = region_of(sites["lat"].to_numpy(), sites["lon"].to_numpy())
    feeds = sites.append_column("region", pa.array(region)).group_by(
        ["network", "region", "surface", "quantity"], use_threads=False
    )
    sizes: dict[str, int] = defaultdict(int)
    for row in feeds.aggregate([([], "count_all")]).to_pylist():
        name = _SURFACE * row["surface"] + QUANTITIES[row["quantity"]].name
        for place in (_ALL, REGIONS[row["region"]]):
            sizes[f"{PLATFORMS[row['network']]}/{place}/{name}"] += row["count_all"]
    return {_TOTAL: len(rows)} | dict(sorted(sizes.items()))


def _stored(directory: Path, time: datetime) -> Census | None:
    """Without the feeds whose loss has since been accepted."""
    try:
        census = Census(**StoredCycle(directory / name_of(time), time).record()["feeds"])
    except (DamagedError, KeyError):
        return None
    accepted = read_note(directory, "accepted")  # by feed, the last cycle at that moment
    return census.without({key for key, cycle in accepted.items() if name_of(time) <= cycle})
