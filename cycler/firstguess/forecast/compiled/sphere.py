"""`Poles` and the transport, on arrays (lat, lon, channel) that have room for their halo."""

from __future__ import annotations

import threading

import numpy as np
from torch import Tensor

from firstguess.forecast.poles import HALO, Poles
from firstguess_kernels.backend import Array
from firstguess_kernels.forecast.pointwise import departures
from firstguess_kernels.forecast.products import Sparse, product, widened, zeros


class Room(threading.local):
    """Each thread's arrays, made once and found again by name and shape."""

    def __init__(self) -> None:
        self._arrays: dict[tuple[str | int, ...], Array] = {}

    def __call__(self, name: str, *shape: int) -> Array:
        if (name, *shape) not in self._arrays:
            self._arrays[name, *shape] = zeros(*shape)
        return self._arrays[name, *shape]


class Mixing:
    """New rows from rows and their halo, and then new columns."""

    def __init__(self, rows: Tensor, columns: Tensor, room: Room) -> None:
        self._rows, self._columns = Sparse.of(rows.numpy()), Sparse.of(columns.numpy())
        self._room = room

    def __call__(self, fields: Array, out: Array, add: bool = False) -> Array:
        rows = self._rows(fields, self._room("rows", len(out), *fields.shape[1:]))
        return self._columns(rows, out, len(out), add)


class Sphere:
    def __init__(self, poles: Poles, room: Room) -> None:
        self._shape, self._room = poles.grid.shape, room
        self._lat, self._sign = np.radians(poles.grid.lat), widened(poles.sign)
        # Each end's weights (halo row, row), with both counted from north to south.
        self._near, self._far = (
            [Sparse.of(north.numpy()[::-1]), Sparse.of(south.numpy()[:, ::-1])]
            for north, south in (poles.near, poles.far)
        )
        same, half = np.eye(self._shape[1]), self._shape[1] // 2
        self._opposite = Sparse.of((np.roll(same, half, 0) + np.roll(same, -half, 0)) / 2)
        self._cap = poles.cap
        filters = np.fft.irfft(np.fft.rfft(same, axis=0) * poles.response.numpy(), len(same), 1)
        self._filters = filters.astype(np.float32, order="C")

    def field(self, name: str) -> Array:
        rows, columns = self._shape
        return self._room(name, rows + 2 * HALO, columns, len(self._sign))

    @staticmethod
    def inside(fields: Array) -> Array:
        return fields[HALO:-HALO]

    def continued(self, fields: Array) -> Array:
        """With its halo filled."""
        inside, count = self.inside(fields), self._near[0].columns
        ends = (fields[:HALO], inside[:count]), (fields[-HALO:], inside[-count:])
        for (halo, rows), near, far in zip(ends, self._near, self._far, strict=True):
            self._opposite(far(rows, self._room("far", *halo.shape)), halo, HALO)
            halo *= self._sign
            near(rows, halo, add=True)
        return fields

    def filter_caps(self, inside: Array) -> None:
        if self._cap:
            room = self._room("caps", len(self._cap), *inside.shape[1:])
            inside[self._cap] = product(self._filters, inside[self._cap], room)

    def carry(self, fields: Array, shift: Array, out: Array) -> Array:
        """Returns the angle (lat, lon) by which vectors turn."""
        taps = (*self._shape, 4, 4)
        weight = self._room("weight", *self._shape, 16).reshape(taps)
        index = self._room("index", *self._shape, 16).view(np.int32).reshape(taps)
        angle = np.empty(self._shape, np.float32)
        departures(shift, self._lat, HALO, index, weight, angle)
        starts = np.arange(0, index.size + 1, 16, dtype=np.int32)
        points = fields.shape[0] * fields.shape[1]
        Sparse(starts, index.ravel(), weight.ravel(), points)(self.continued(fields), out)
        return angle
