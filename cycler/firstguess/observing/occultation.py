"""Bending angles and refractivity, from the state's column at each tangent point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.mapping import Map
from firstguess.core.sparse import bilinear, compact
from firstguess.core.terrain import Terrain
from firstguess.observing.instrument import Assessment, Instrument
from firstguess_kernels.occultation import Modelled, bending_angle, ensemble_angles, refractivity
from firstguess_kernels.sparse import Sparse
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.thermo import GRAVITY
from firstguess_obsproc.types.occultation import (
    BENDING_ANGLE,
    OCCULTATIONS,
    REFRACTIVITY,
    unresolved_occultation,
)

# Each variable's kernel, and the columns that it takes before the latitude.
_KERNELS: dict[int, tuple[Callable[..., Modelled], tuple[str, ...]]] = {
    BENDING_ANGLE: (bending_angle, ("impact_parameter", "curvature_radius", "undulation")),
    REFRACTIVITY: (refractivity, ("occultation_height",)),
}
_TOP_HPA, _WIDEST_GAP = 100, 0.75  # that a column must reach, and between its levels in ln p
_MOIST_HPA, _DRY_M = 250, 12_000.0  # Without `q` up to the first, rays count from the second.
_RAYS_AT_ONCE = {"cpu": 4096}  # so that their columns stay in the cache
_RAYS_ON_DEVICE = 1 << 15
_COLUMNS_AT_ONCE = 1 << 19  # of the grid, over all the members that are taken together


class OccultationInstrument(Instrument):
    type = OCCULTATIONS

    def assess(self, table: Observations, channels: Channels, terrain: Terrain) -> Assessment:
        levels, index = _column(channels)
        height, error = table["occultation_height"], table.error.astype(float)
        modelled = np.isfinite(height) & _suffices(levels)
        if (index[1, levels >= _MOIST_HPA] < 0).any():
            modelled &= height >= _DRY_M
        for variable, (_, names) in _KERNELS.items():
            rows = table.variable == variable
            modelled[rows] &= np.isfinite([table[name][rows] for name in names]).all(0)
            unresolved = unresolved_occultation(variable, height[rows], table.lat[rows])
            error[rows] = np.hypot(error[rows], unresolved)
        return Assessment(modelled, error, table.pressure)

    def operator(
        self, table: Observations, grid: Grid, channels: Channels, terrain: Terrain, device: str,
        mapper: Map = map,
    ) -> Occultation:  # fmt: skip
        levels, index = _column(channels)
        size, batches = _RAYS_AT_ONCE.get(device, _RAYS_ON_DEVICE), []
        corners, points = compact(bilinear(grid, table.lat.astype(float), table.lon.astype(float)))
        for variable, (kernel, names) in _KERNELS.items():
            rays = np.flatnonzero(table.variable == variable)
            for rows in (rays[start : start + size] for start in range(0, len(rays), size)):
                site = [torch.tensor(table[n][rows], device=device) for n in (*names, "lat")]
                batches.append(_Batch(kernel, Sparse.of(corners[rows]), site))
        rows = np.argsort(table.variable, kind="stable")
        order = torch.tensor(np.argsort(rows), device=device)
        pressure, scale = (
            torch.tensor(x, dtype=torch.float32, device=device)
            for x in (100 * levels, (index >= 0) / np.array([[1], [1], [GRAVITY]]))
        )
        return Occultation(
            pressure, index, scale, torch.tensor(points, device=device), batches, order
        )


@dataclass(frozen=True)
class _Batch:
    kernel: Callable[..., Modelled]
    corners: Sparse  # (ray, point)
    site: list[Tensor]  # the kernel's arguments (ray,)


@dataclass(frozen=True)
class Occultation:
    pressure: Tensor  # (level,): Pa, lowest first
    index: Index  # (3, level): the channels of t, q and z
    scale: Tensor  # (3, level): to the kernels' units; 0 for a missing q, so that the air is dry
    points: Tensor  # of the grid, around any tangent point
    batches: list[_Batch]
    order: Tensor  # where each row of the table stands among the batches' rays

    def __call__(self, values: Tensor) -> Tensor:
        out = values.new_empty(len(self.order), len(values))  # (ray, member)
        count = max(_COLUMNS_AT_ONCE // max(len(self.points), 1), 1)
        for members, part in zip(values.split(count), out.split(count, 1), strict=True):
            around, done = self._around(members), 0
            for batch in self.batches:
                columns = (batch.corners @ around).unflatten(1, (*self.index.shape, -1))
                if batch.kernel is bending_angle:
                    simulated = ensemble_angles(self.pressure, columns, *batch.site)
                else:
                    fields = columns.permute(1, 3, 0, 2)
                    simulated = batch.kernel(self.pressure, *fields, *batch.site, False).value.T
                part[done : (done := done + len(simulated))] = simulated
        return out.index_select(0, self.order).T.contiguous()

    def valid(self, values: Tensor) -> Mask:
        flags = torch.cat([part.flags for part in self._parts(values[0], False)])
        return (flags[self.order] == 0).cpu().numpy()

    def jacobian(self, values: Tensor) -> csr_array:
        parts = [part.jacobian for part in self._parts(values[0], True)]
        slopes = torch.cat([part for part in parts if part is not None])[self.order]
        entries = csr_array((slopes * self.scale).flatten(1).cpu().numpy())
        channel = self.index.ravel().astype(entries.indices.dtype)[entries.indices]
        matrix = csr_array(
            (entries.data, channel, entries.indptr), shape=(len(slopes), values.shape[1])
        )
        return matrix.sorted_indices()

    def _parts(self, fields: Tensor, jacobian: bool) -> Iterator[Modelled]:
        """For one state (channel, lat, lon)."""
        around = self._around(fields[None])
        for batch in self.batches:
            t, q, z = (batch.corners @ around).unflatten(1, self.index.shape).unbind(1)
            yield batch.kernel(self.pressure, t, q, z, *batch.site, jacobian)

    def _around(self, members: Tensor) -> Tensor:
        """The columns at `points`: (point, t q z × level × member)."""
        around = members.new_empty(len(self.points), self.index.size, len(members))
        for k, channel in enumerate(self.index.ravel().tolist()):
            around[:, k] = members[:, channel].flatten(1).index_select(1, self.points).T
        return around.mul_(self.scale.view(-1, 1)).flatten(1)


def _column(channels: Channels) -> tuple[Index, Index]:
    """The levels in hPa that have t and z, lowest first, and the channels of t, q and z, or -1."""
    held = {(c.variable, c.level): number for number, c in enumerate(channels)}
    levels = [c.level for c in channels if c.level and c.variable == "t" and ("z", c.level) in held]
    levels.sort(reverse=True)
    index = [[held.get((name, level), -1) for level in levels] for name in "tqz"]
    return np.array(levels, np.int64), np.array(index, np.int64)


def _suffices(levels: Index) -> bool:
    """An angle is an integral over all the air above its ray."""
    gaps = -np.diff(np.log(levels))
    return bool(len(levels) > 2 and levels[-1] <= _TOP_HPA and gaps.max() <= _WIDEST_GAP)
