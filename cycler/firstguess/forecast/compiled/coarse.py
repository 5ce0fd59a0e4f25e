"""A spherical `Network.forward` for one member, as a list of steps."""

from __future__ import annotations

from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from firstguess.forecast.compiled.layers import Layers
from firstguess.forecast.compiled.sphere import Mixing, Room, Sphere, Steps, bands, by_point, inside
from firstguess.forecast.network import GLOBAL_RELAXATION, LIMIT, ZONAL_RELAXATION, Network
from firstguess.forecast.poles import HALO, row_step
from firstguess_kernels.backend import Array
from firstguess_kernels.forecast import Step, pointwise
from firstguess_kernels.forecast.products import Sparse, product, widened
from firstguess_kernels.forecast.transport.cpu import advect_rows, workspace

_SHOWN = 2**14  # values in a band of rows whose features are made and embedded at once


class Moment(NamedTuple):
    """What depends on the time, and on no member."""

    daily: Array  # (lat, lon, channel): the cycle at the start
    added: Array  # the same at the end, and what the stationary eddies are spared of their fading
    place: Array  # added to the first tokens
    restoring: Array  # (lat, channel): of fields that are zero


def advected(
    sphere: Sphere, fields: Array, band: slice, shift: Array, out: Array, angle: Array
) -> Step:
    """Some rows of fields that have two rows of their halo. The other arrays are of those rows."""
    arrays = fields[HALO - 2 : 2 - HALO], shift, sphere.lat, out, angle, workspace(out.shape[1])
    return partial(advect_rows, band.start, band.stop, band.start, *arrays)


class CoarseStep:
    def __init__(self, network: Network) -> None:
        self._network, self._layers, grid = network, Layers(network), network.grid
        self.sphere, self.shifts = Sphere(network.poles), Sphere(network.shift_poles)
        self._filter = Mixing(network.filter_rows, network.filter_columns, network.poles)
        self._smooth = Mixing(network.smooth_rows, network.smooth_columns.T)
        self._steering, self._fading = widened(network.steering), widened(network.fading)
        self._zonal = Sparse.of(np.ones((1, grid.lon.size)))
        self._area = network.area.numpy()[:, 0]
        self._steady = widened(network.fading * network.stationary.mean(1))
        self._grounded = np.flatnonzero(network.is_advected == 0)
        self._pairs = np.ascontiguousarray(np.argwhere(network.turn.numpy().T > 0), np.uint32)
        maps = torch.stack([network.level_east, network.level_north, network.turn])
        self._winds = pointwise.Winds.of(maps.numpy())
        radius = network.poles.radius.flatten().numpy()
        by_row = [
            0.5 / (radius * np.radians(grid.spacing)),
            np.full_like(radius, 0.5 / row_step(grid)),
            np.sin(np.radians(grid.lat)) / radius,
        ]
        self._by_row = np.stack(by_row, 1).astype(np.float32)
        sizes = [1 / network.floored(size) for size in (network.spread, network.change)]
        self._by_channel = widened(torch.stack([network.is_advected, 1 - network.is_wind, *sizes]))

    def moment(self, time: datetime) -> Moment:
        network = self._network
        spared = (network.fading * network.stationary)[None]
        nothing = torch.zeros_like(spared)
        parts = (
            network.daily(nothing, [time], 1),
            network.daily(spared, [time + network.step], 1),
            network.placed([time]) + self._layers.bias,
            network.restoring(nothing[:, :, :1], nothing[:, :, :1], [time])[:, :, 0],
        )
        return Moment(*(widened(part[0]) for part in parts))

    def __call__(self, room: Room, moment: Moment, given: Array, shift: Array, out: Array) -> Steps:
        """All have room for their halo. `out` may be `given`, and `shift` is made too."""
        sphere, start = self.sphere, out
        moved, around = sphere.field(room, "moved"), sphere.field(room, "advected")
        wind, (rows, columns, width) = self.shifts.field(room, "wind"), inside(out).shape
        sums = room("zonal", 3, rows, width)  # of the start, the advected fields and the change
        yield partial(np.subtract, inside(given), moment.daily, inside(start))
        yield self._zonal.times(inside(start), sums[0, :, None])
        yield product(inside(start), self._steering, inside(wind))
        yield from self.shifts.mixed(room, self._smooth, wind, inside(shift))

        yield from sphere.continued(start, 2)
        for band in bands(inside(moved)):
            arrived = inside(moved)[band]
            angle = np.empty(arrived.shape[:2], np.float32)
            yield advected(sphere, start, band, inside(shift)[band], arrived, angle)
            yield partial(pointwise.turn, by_point(arrived), angle.ravel(), self._pairs)
        yield from sphere.mixed(room, self._filter, moved, inside(around))
        for channel in self._grounded:
            yield partial(np.copyto, inside(around)[..., channel], inside(start)[..., channel])
        yield from sphere.continued(around, 1)
        yield self._zonal.times(inside(around), sums[1, :, None])
        yield partial(np.divide, sums[:2], np.float32(columns), sums[:2])

        yield from self._take_in(room, moment, start, around, sums[1], shift)
        yield from self._layers(room, moment.place, inside(moved))
        yield from sphere.mixed(room, self._filter, moved, inside(out))
        yield self._zonal.times(inside(out), sums[2, :, None])
        yield partial(self._by_latitude, moment, sums)
        yield partial(
            pointwise.damp, inside(around), self._fading, sums[2], moment.added, inside(out)
        )

    def _take_in(
        self, room: Room, moment: Moment, start: Array, around: Array, zonal: Array, shift: Array
    ) -> Steps:
        constants: list[Any] = [self._by_channel, np.float32(LIMIT), *self._winds]
        parts = bands(inside(start), self._network.shape.patch, _SHOWN)
        size = parts[0].stop, start.shape[1]
        shown = np.empty((*size, 3 * len(self._network.channels)), np.float32)
        advection = room("advection", *size, start.shape[2])
        for band in parts:
            near = around[HALO + band.start - 1 : HALO + band.stop + 1]
            count = band.stop - band.start
            given = inside(start)[band], near, zonal[band], inside(shift)[band], self._by_row[band]
            made = shown[:count], advection[:count]
            yield partial(pointwise.features, *given, *made, *constants)
            yield from self._layers.take_in(room, band, *made, near[1:-1], moment.place)

    def _by_latitude(self, moment: Moment, sums: Array) -> None:
        """The last of `sums` becomes `Network.restoring`, and what the zonal mean is spared."""
        (before, middle, change), step = sums, self._network.step
        gained = middle - before + change / self.sphere.shape[1] + self._steady
        zonal = -(step / ZONAL_RELAXATION) * before
        unwanted = (self._area * (gained + (step / GLOBAL_RELAXATION) * before + zonal)).sum(0)
        change[:] = moment.restoring + zonal - unwanted + self._fading * middle
