"""Reports of temperature, humidity, wind, height and pressure at one point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.mapping import Map
from firstguess.core.moisture import from_relative
from firstguess.core.terrain import Terrain
from firstguess.observing.coefficients import Form, coefficients
from firstguess.observing.instrument import Assessment, Instrument
from firstguess.observing.placement import stencil
from firstguess.observing.representation import total_error
from firstguess_kernels.stencil import Stencil, interpolate
from firstguess_kernels.transfers import downloaded, moved
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.thermo import R_DRY, VIRTUAL
from firstguess_obsproc.types.in_situ import IN_SITU


class InSituInstrument(Instrument):
    type, pointwise = IN_SITU, True

    def assess(self, table: Observations, channels: Channels, terrain: Terrain) -> Assessment:
        plan = coefficients(table, channels, terrain)
        return Assessment(plan.modelled, total_error(table, plan), table.pressure)

    def operator(
        self, table: Observations, grid: Grid, channels: Channels, terrain: Terrain, device: str,
        mapper: Map = map,
    ) -> InSitu:  # fmt: skip
        return operator(table, grid, channels, terrain, device)


def operator(
    table: Observations, grid: Grid, channels: Channels, terrain: Terrain | None, device: str
) -> InSitu:
    plan = coefficients(table, channels, terrain)
    lat, lon = table.lat.astype(float), table.lon.astype(float)
    rows = np.flatnonzero(plan.auxiliary.lower >= 0)
    rows = rows[np.argsort(plan.form[rows], kind="stable")]
    main = stencil(plan.main, lat, lon, grid, channels)
    auxiliary = stencil(plan.auxiliary[rows], lat[rows], lon[rows], grid, channels)
    factors = np.stack([plan.first, plan.second, plan.offset], dtype=np.float32)
    index, numbers = moved([torch.from_numpy(rows), torch.from_numpy(factors)], device)
    counts = np.bincount(plan.form[rows], minlength=len(Form)).tolist()
    return InSitu(main.to(device), auxiliary.to(device), index, counts, numbers)


@dataclass(frozen=True)
class InSitu:
    """Interpolates to each report's position and pressure, and applies its formula."""

    main: Stencil
    auxiliary: Stencil
    rows: Tensor  # the observations that have an auxiliary field, sorted by form
    counts: list[int]  # of those, for each form
    coefficients: Tensor  # (3, observation): first, second and offset

    def __call__(self, values: Tensor) -> Tensor:
        return self._apply(interpolate(values, self.main), interpolate(values, self.auxiliary))

    def valid(self, values: Tensor) -> Mask:
        return np.ones(len(self.main), bool)

    def slopes(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Derivatives at one state, by the main field and, for `rows`, by the auxiliary one."""
        with torch.enable_grad():
            a, b = (interpolate(values.detach(), s) for s in (self.main, self.auxiliary))
            total = self._apply(a.requires_grad_(), b.requires_grad_()).sum()
        by_main, by_auxiliary = torch.autograd.grad(total, (a, b))
        return by_main[0], by_auxiliary[0]

    def jacobian(self, values: Tensor) -> csr_array:
        # Each row has room for the two levels of its main field and of its auxiliary one.
        size, plane = len(self.main), values[0, 0].numel()
        channels = self.main.index.new_zeros(size, 2, 2)
        entries = values.new_zeros(size, 2, 2)
        fields = (self.main, self.main.order), (self.auxiliary, self.rows[self.auxiliary.order])
        for n, slope in enumerate(self.slopes(values)):
            field, rows = fields[n]
            upper = field.weight[0]
            channels[rows, n] = field.index[:2].T // plane
            entries[rows, n] = torch.stack([1 - upper, upper], 1) * slope[field.order, None]
        entry, channel = downloaded(entries, channels)
        parts = (entry.ravel(), channel.ravel(), 4 * np.arange(size + 1, dtype=np.int32))
        matrix = csr_array(parts, shape=(size, values.shape[1]))
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        return matrix

    def _apply(self, a: Tensor, b: Tensor) -> Tensor:
        first, second, offset = self.coefficients
        result = torch.addcmul(offset, a, first)
        parts = zip(Form, self.rows.split(self.counts), b.split(self.counts, 1), strict=True)
        for form, rows, auxiliary in parts:
            main = a.index_select(1, rows)
            formula = _formula(form, main, auxiliary, first[rows], second[rows])
            result.index_copy_(1, rows, formula)
        return result


def _formula(form: Form, a: Tensor, b: Tensor, first: Tensor, second: Tensor) -> Tensor:
    match form:
        case Form.LINEAR:
            return first * a + second * b
        case Form.VIRTUAL:
            return a * (1 + VIRTUAL * b)
        case Form.BAROMETRIC:
            return first * torch.exp((a - second) / (R_DRY * b))
        case Form.REDUCED:
            return a * torch.exp(-second / (R_DRY * b))
        case Form.RELATIVE:
            return from_relative(a, b, first)
