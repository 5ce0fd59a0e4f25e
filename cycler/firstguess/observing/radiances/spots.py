"""A table of radiances as spots, each of which has several channels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess.observing.microwave import Sounder, SounderChannel
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import Index, group_numbers
from firstguess_obsproc.observations import Observations

# In all the rows of a spot. Antenna and brightness temperatures must never be averaged together.
_SAME = ("time", "lat", "lon", "satellite", "scan_position", "antenna")


@dataclass(frozen=True)
class Spots:
    """Those of one sounder."""

    sounder: Sounder
    numbers: list[int]  # of the channels that any of them has
    table: Observations  # one row of each spot
    rows: Index  # in the whole table
    spot: Index  # of each of those rows
    channel: Index  # likewise, in `numbers`

    @classmethod
    def each(cls, table: Observations) -> Iterator[Spots]:
        """Rows of unknown sounders and channels are in none."""
        for sounder, rows in sounders_of(table):
            known = np.isin(number := table["channel"][rows], list(sounder.channels))
            if not known.any():
                continue
            rows, number = rows[known], number[known]
            keys = [table[name][rows] for name in _SAME]
            # A spot's rows mostly come together, which saves sorting all but the first.
            starts = np.flatnonzero(np.r_[True, np.any([key[1:] != key[:-1] for key in keys], 0)])
            spot = group_numbers(*(key[starts] for key in keys))
            first = starts[np.flatnonzero(np.diff(np.maximum.accumulate(spot), prepend=-1))]
            held = np.bincount(number) > 0
            yield cls(
                sounder,
                np.flatnonzero(held).tolist(),
                table[rows[first]],
                rows,
                spot.repeat(np.diff(starts, append=len(rows))),
                (held.cumsum() - 1)[number],
            )

    @property
    def channels(self) -> tuple[SounderChannel, ...]:
        return self.sounder.select(self.numbers)

    def matrix(self, values: NDArray[Any], absent: Any) -> NDArray[Any]:
        """(spot, channel, ...), from an entry for each of `rows`."""
        shape = (len(self.table), len(self.numbers), *values.shape[1:])
        matrix = np.full(shape, absent, values.dtype)
        matrix[self.spot, self.channel] = values
        return matrix


def sounders_of(table: Observations) -> Iterator[tuple[Sounder, Index]]:
    words = np.ascontiguousarray(table["instrument"]).view(np.uint64)
    for name in Sounder.names():
        if (rows := np.flatnonzero(words == np.array(name, "S8").view(np.uint64))).size:
            yield Sounder.named(name), rows


def by_channel(figures: Mapping[int, float], number: NDArray[np.int16]) -> Floats:
    """Infinite for a channel that has none."""
    every = np.array([figures.get(n, np.inf) for n in range(max(figures) + 2)])
    return every.take(number, mode="clip")
