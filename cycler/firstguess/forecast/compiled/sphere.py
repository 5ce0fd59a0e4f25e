"""`Poles` and regridding, on arrays (lat, lon, channel) that have room for their halo."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby

import numpy as np
from torch import Tensor

from firstguess.forecast.poles import HALO, Poles
from firstguess_kernels.backend import Array
from firstguess_kernels.forecast import Step
from firstguess_kernels.forecast.products import GROUP, Sparse, product, whole, widened, zeros

Steps = Iterator[Step]

_SLAB = 2**21  # values. NumPy asks for huge pages for arrays as large as this.
_BAND = 100_000  # values in a band of rows, of which a few fit the second-level cache


class Room:
    """One thread's arrays, which start as zeros and are found again by name and shape."""

    def __init__(self) -> None:
        self._arrays: dict[tuple[str | int, ...], Array] = {}
        self._free = np.zeros(0, np.float32)

    def __call__(self, name: str, *shape: int) -> Array:
        shape = (*shape[:-1], whole(shape[-1]))
        if (name, *shape) not in self._arrays:
            size = math.prod(shape)
            if size > len(self._free):
                self._free = zeros(max(size, _SLAB))
            memory, self._free = self._free[:size], self._free[size:]
            self._arrays[name, *shape] = memory.reshape(shape)
        return self._arrays[name, *shape]


def inside(fields: Array) -> Array:
    return fields[HALO:-HALO]


def by_row(fields: Array) -> Array:
    return fields.reshape(len(fields), -1)


def by_point(fields: Array) -> Array:
    return fields.reshape(-1, fields.shape[-1])


def bands(fields: Array, multiple: int = GROUP, size: int = _BAND) -> list[slice]:
    """Rows that go through several steps before the next ones do. The first are the most."""
    rows, step = len(fields), multiple * max(size // (multiple * fields[0].size), 1)
    return [slice(first, min(first + step, rows)) for first in range(0, rows, step)]


class Mixing:
    """New rows from rows and their halo, and then new columns."""

    def __init__(self, rows: Tensor, columns: Tensor, poles: Poles | None = None) -> None:
        """With `poles`, their caps are filtered too."""
        self._rows, self._columns = Sparse.of(rows.numpy()), Sparse.of(columns.numpy())
        taps = self._rows.taps
        self.reach = int(max(HALO - taps.min(), taps.max() + 1 + HALO - rows.shape[1], 0))
        self._cap = poles.cap.tolist() if poles else []
        if poles and self._cap:
            waves = np.fft.rfft(columns.double().numpy(), axis=0) * poles.response.numpy()
            self._filters = np.fft.irfft(waves, len(columns), 1).astype(np.float32, order="C")

    def __call__(self, room: Room, fields: Array, out: Array, add: bool = False) -> Steps:
        for band in bands(out):
            yield from self.band(room, fields, band.start, out[band], add)

    def band(self, room: Room, fields: Array, first: int, out: Array, add: bool = False) -> Steps:
        """The new rows from `first` on."""
        rows = room("rows", len(out), *fields.shape[1:])
        yield self._rows.band(first, len(out)).times(by_row(fields), by_row(rows))
        for capped, group in groupby(range(len(out)), lambda row: first + row in self._cap):
            run = list(group)
            source, target = (x[run[0] : run[-1] + 1] for x in (rows, out))
            if capped:
                filters = self._filters[self._cap.index(first + run[0]) :][: len(run)]
                yield product(filters, source, target, target if add else None)
            else:
                yield self._columns.times(source, target, target if add else None)


class Sphere:
    def __init__(self, poles: Poles) -> None:
        self.shape = rows, columns = poles.grid.shape
        self.lat = poles.lat.numpy()
        self._sign = np.tile(widened(poles.sign), (columns, 1))
        # With an odd number of columns, the opposite meridian lies between two.
        self._turns = sorted({columns // 2, columns - columns // 2})
        near, far = np.zeros((2, rows + 2 * HALO, rows + 2 * HALO))
        for matrix, ends in (
            (near, poles.near.numpy()),
            (far, poles.far.numpy() / len(self._turns)),
        ):
            for end, view in zip(ends, (matrix, matrix[::-1, ::-1]), strict=True):
                view[:HALO, HALO : HALO + end.shape[1]] = end[::-1]
        self._near, self._far = near, far
        self._halos: dict[int, tuple[Sparse, Sparse]] = {}

    def field(self, room: Room, name: str) -> Array:
        return room(name, self.shape[0] + 2 * HALO, *self._sign.shape)

    def continued(self, fields: Array, reach: int) -> Steps:
        """Fill so many rows of the halo."""
        if not reach:
            return
        ends = [np.arange(reach) + first for first in (HALO - reach, len(fields) - HALO)]
        if reach not in self._halos:
            self._halos[reach] = Sparse.of(self._near, ends), Sparse.of(self._far, ends)
        near, far = self._halos[reach]
        for again, turn in enumerate(self._turns):
            for here, there in (np.s_[:-turn, turn:], np.s_[-turn:, :turn]):
                out = by_row(fields[:, here])
                yield far.times(by_row(fields[:, there]), out, out if again else None)
        for end in ends:
            halo = fields[end[0] : end[-1] + 1]
            yield partial(np.multiply, halo, self._sign, halo)
        yield near.times(*[by_row(fields)] * 3)

    def mixed(self, room: Room, way: Mixing, fields: Array, out: Array, add: bool = False) -> Steps:
        yield from self.continued(fields, way.reach)
        yield from way(room, fields, out, add)
