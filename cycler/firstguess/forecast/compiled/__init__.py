"""A learned model's step in compiled kernels, one member to a thread.

`Learned` and `Network` say what it computes. They are its reference, and serve for gradients.
"""

from __future__ import annotations

from datetime import datetime

import numpy as np
import torch
from torch import Tensor

from firstguess.forecast.compiled.layers import Layers
from firstguess.forecast.compiled.sphere import Mixing, Room, Sphere
from firstguess.forecast.network import LIMIT, Network
from firstguess.forecast.poles import HALO, Poles
from firstguess.forecast.transport import Resampler, circle, row_step
from firstguess_kernels.backend import Array, parallel
from firstguess_kernels.forecast import pointwise
from firstguess_kernels.forecast.products import Dense, Sparse, widened


class CompiledStep:
    def __init__(self, network: Network, poles: Poles, moving: Tensor) -> None:
        """`poles` are of the states' grid, and `moving` is the share of its detail that moves."""
        self._network, self._room = network, Room()
        self._same_grid, spherical = poles.grid == network.grid, network.shape.spherical
        self._fine, self._coarse = Sphere(poles, self._room), Sphere(network.poles, self._room)
        self._shifts = Sphere(network.shift_poles, self._room)
        self._layers = Layers(network, self._room)

        down, up = Resampler(poles.grid, network.grid), Resampler(network.grid, poles.grid)
        self._coarsen, self._refine = (
            Mixing(way.rows(spherical), way.columns, self._room) for way in (down, up)
        )
        self._filter = Mixing(network.filter_rows, network.filter_columns, self._room)
        self._smooth = Mixing(network.smooth_rows, network.smooth_columns.T, self._room)
        self._steering = Dense(network.steering)
        self._zonal = Sparse.of(np.ones((1, network.grid.lon.size)))
        self._moving = widened(moving.expand(*poles.grid.shape, -1).flatten(0, 1))
        self._fading, self._stationary = widened(network.fading), widened(network.stationary)
        self._grounded = np.flatnonzero(network.is_carried == 0)
        self._turning = np.flatnonzero(network.is_wind)

        factor, index = zip(
            *map(_only_entry, (network.own_east, network.own_north, network.turn)), strict=True
        )
        self._winds = pointwise.Winds(widened(index).astype(np.uint32), widened(factor))
        radius, grid = circle(network.poles).flatten().numpy(), network.grid
        self._by_row = np.array(
            [
                0.5 / (radius * np.radians(grid.spacing)),
                np.full_like(radius, 0.5 / row_step(grid)),
                np.sin(np.radians(grid.lat)) / radius * spherical,
            ],
            np.float32,
        )
        sizes = [1 / network.floored(size) for size in (network.spread, network.change)]
        self._by_channel = widened(torch.stack([network.is_carried, 1 - network.is_wind, *sizes]))

    def __call__(self, values: Tensor, time: datetime, out: Tensor) -> None:
        """From (member, channel, lat, lon) into `out`."""
        network = self._network
        nothing = torch.zeros_like(network.stationary)[None]
        daily = [widened(network.daily(nothing, [t], 1)[0]) for t in (time, time + network.step)]
        place = widened(network.placed([time])[0]) + self._layers.bias
        count, points = values.shape[1], values[0, 0].numel()

        def members(first: int, last: int, values: Array, out: Array) -> None:
            fields = self._fine.field("state")
            for member in range(first, last):
                inside = self._fine.inside(fields).reshape(points, -1)
                pointwise.transpose(values[member], inside, count, points)
                with np.errstate(all="ignore"):  # A member that blows up is found by its values.
                    result = self._advance(fields, time, daily, place)
                pointwise.transpose(result.reshape(points, -1), out[member], points, count)

        flat = values.contiguous().flatten(2)
        parallel(members, len(values), flat, out.view(flat.shape))

    def _advance(self, fields: Array, time: datetime, daily: list[Array], place: Array) -> Array:
        fine, coarse = self._fine, self._coarse
        resolved = fields
        if not self._same_grid:
            resolved = coarse.field("resolved")
            self._coarsen(fine.continued(fields), coarse.inside(resolved))
        start = coarse.field("start")
        np.subtract(coarse.inside(resolved), daily[0], out=coarse.inside(start))
        shift = self._shift(coarse.inside(start))
        forecast = self._forecast(start, self._shifts.inside(shift), time, place)
        coarse.inside(forecast)[...] += daily[1]
        if self._same_grid:
            return coarse.inside(forecast)

        detail, result = fine.field("detail"), fine.inside(fine.field("result"))
        rest = self._refine(coarse.continued(resolved), fine.inside(detail))
        np.subtract(fine.inside(fields), rest, out=rest)
        fine_shift = self._room("fine shift", *rest.shape[:2], shift.shape[2])
        fine.carry(detail, self._refine(self._shifts.continued(shift), fine_shift), result)
        still, moved = (x.reshape(self._moving.shape) for x in (rest, result))
        pointwise.blend(still, self._moving, 1 - self._fading, moved)
        return self._refine(coarse.continued(forecast), result, add=True)

    def _shift(self, fields: Array) -> Array:
        shifts = self._shifts
        wind, shift = shifts.field("wind"), shifts.field("shift")
        self._steering(fields, shifts.inside(wind))
        self._smooth(shifts.continued(wind), shifts.inside(shift))
        return shift

    def _filtered(self, fields: Array, name: str, grounded: Array | None = None) -> Array:
        """A new field, whose grounded channels are those of `grounded` if that is given."""
        coarse = self._coarse
        result = coarse.field(name)
        inside = self._filter(coarse.continued(fields), coarse.inside(result))
        coarse.filter_caps(inside)
        if grounded is not None:
            inside[..., self._grounded] = grounded[..., self._grounded]
        return result

    def _zonal_mean(self, fields: Array, name: str) -> Array:
        rows, columns, width = fields.shape
        return self._zonal(fields, self._room(name, rows, 1, width), rows) / np.float32(columns)

    def _forecast(self, start: Array, shift: Array, time: datetime, place: Array) -> Array:
        network, coarse, layers = self._network, self._coarse, self._layers
        fields, moved = coarse.inside(start), coarse.field("moved")
        angle = coarse.carry(start, shift, coarse.inside(moved))
        points = coarse.inside(moved).reshape(angle.size, -1)
        pointwise.turn(points, angle.ravel(), self._winds, self._turning)
        around = coarse.continued(self._filtered(moved, "carried", fields))[HALO - 1 : 1 - HALO]
        carried = around[1:-1]
        zonal, advection = (
            self._zonal_mean(carried, "zonal"),
            self._room("advection", *fields.shape),
        )
        constants = self._winds, self._by_row, self._by_channel, np.float32(LIMIT), layers.slot
        pointwise.features(
            fields, around, zonal[:, 0], shift, *constants, layers.shown(), advection
        )
        learned = moved  # whose room is free
        layers(advection, carried, place, coarse.inside(learned))
        forecast = self._filtered(learned, "forecast")
        inside = coarse.inside(forecast)
        if not network.shape.spherical:  # Only the grounded channels are filtered here.
            coarse.inside(learned)[..., self._grounded] = inside[..., self._grounded]
            forecast, inside = learned, coarse.inside(learned)

        pointwise.damp(carried, zonal[:, 0], self._stationary, self._fading, inside)
        before, after = (
            torch.from_numpy(self._zonal_mean(x, "zonal"))[None, ..., : len(network.channels)]
            for x in (fields, inside)
        )
        inside += widened(network.restoring(before, after, [time])[0])
        return forecast


def _only_entry(matrix: Tensor) -> tuple[Array, Array]:
    """Each column's one value that may not be zero, and its row."""
    return matrix.sum(0).numpy(), matrix.abs().argmax(0).numpy()
