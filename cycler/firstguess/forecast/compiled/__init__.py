"""A learned model's step in compiled kernels, one member to a thread.

`Learned` and `Network` say what it computes. They are its reference, and serve for gradients.
Each thread binds the kernels to its own arrays once, and runs that list for each of its members.
"""

from __future__ import annotations

from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from firstguess.forecast.compiled.coarse import CoarseStep, Moment, advected
from firstguess.forecast.compiled.sphere import Mixing, Room, Sphere, bands, by_point, inside
from firstguess.forecast.network import Network
from firstguess.forecast.poles import Poles
from firstguess.forecast.transport import Resampler
from firstguess_kernels.backend import Array, parallel, per_thread
from firstguess_kernels.forecast import Step
from firstguess_kernels.forecast.pointwise import blend
from firstguess_kernels.forecast.products import transposed, widened

# Each band of the grid's rows, the steps that make it, and where they leave it.
Plan = list[tuple[slice, list[Step], Array]]


class CompiledStep:
    def __init__(self, network: Network, poles: Poles, moving: Tensor) -> None:
        """`poles` are of the states' grid, and `moving` is the share of its detail that moves."""
        self._fine, self._coarse = Sphere(poles), CoarseStep(network)
        self._same_grid = poles.grid == network.grid
        self._plans = per_thread(list[Any])
        if not self._same_grid:
            down, up = (
                Resampler(*grids).weights(moving, crossing=True)
                for grids in ((poles.grid, network.grid), (network.grid, poles.grid))
            )
            self._coarsen, self._refine = Mixing(down[0], down[1]), Mixing(up[0], up[1])
            self._remove = Mixing(up[0], -up[1])
            self._moving = widened(moving.expand(*poles.grid.shape, -1))
            self._kept = widened(1 - network.fading)

    def __call__(self, values: Tensor, time: datetime, out: Tensor) -> None:
        """From (member, channel, lat, lon) into `out`."""
        moment, (channels, _, columns) = self._coarse.moment(time), values.shape[1:]

        @np.errstate(all="ignore")  # A member that blows up is found by its values.
        def members(
            first: int, last: int, values: Array, out: Array, start: Array, plan: Plan
        ) -> None:
            for member in range(first, last):
                transposed(values[member], start)
                for band, steps, result in plan:
                    for step in steps:
                        step()
                    points = slice(band.start * columns, band.stop * columns)
                    transposed(by_point(result)[:, :channels], out[member, :, points])

        flat = values.contiguous().flatten(2)
        plan = partial(self._kept_plan if self._same_grid else self._plan, moment)
        parallel(members, len(values), flat, out.view(flat.shape), workspace=plan)

    def _kept_plan(self, moment: Moment) -> list[Any]:
        """4D-Var takes many steps of one member, and a plan takes as long as such a step."""
        if not (kept := self._plans()):
            room = Moment(*map(widened, moment))
            kept += [room, self._plan(room)]
        for target, source in zip(kept[0], moment, strict=True):
            np.copyto(target, source)
        return list(kept[1])

    def _plan(self, moment: Moment) -> list[Any]:
        """Where a member is to be put (point, channel), and its `Plan`."""
        room, fine, coarse = Room(), self._fine, self._coarse
        fields, resolved = fine.field(room, "state"), coarse.sphere.field(room, "resolved")
        shift = coarse.shifts.field(room, "shift")
        if self._same_grid:
            steps = list(coarse(room, moment, fields, shift, resolved))
            return [by_point(inside(fields)), [(slice(0, fine.shape[0]), steps, inside(resolved))]]

        # The state becomes its detail, and what is resolved of it becomes the forecast.
        detail, plan = inside(fields), Plan()
        steps = [
            *fine.mixed(room, self._coarsen, fields, inside(resolved)),
            *coarse.sphere.mixed(room, self._remove, resolved, detail, add=True),
            *coarse(room, moment, resolved, shift, resolved),
            *coarse.sphere.continued(resolved, self._refine.reach),
            *coarse.shifts.continued(shift, self._refine.reach),
            *fine.continued(fields, 2),
        ]
        for band in bands(detail):
            still = detail[band]
            result, fine_shift = (
                room("result", *still.shape),
                room("fine_shift", *still.shape[:2], 2),
            )
            steps += [
                *self._refine.band(room, shift, band.start, fine_shift),
                advected(
                    fine, fields, band, fine_shift, result, np.empty(still.shape[:2], np.float32)
                ),
                partial(blend, still, self._moving[band], self._kept, result),
                *self._refine.band(room, resolved, band.start, result, add=True),
            ]
            plan.append((band, steps, result))
            steps = []
        return [by_point(detail), plan]
