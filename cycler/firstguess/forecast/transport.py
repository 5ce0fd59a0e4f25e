"""Moving global fields (batch, lat, lon, channel) with the wind, and between grids."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from firstguess.forecast.poles import HALO, Poles, continued_lat
from firstguess_kernels.forecast import transport
from firstguess_kernels.forecast.transport.reference import journey
from firstguess_obsproc.grid import Floats, Grid


class Resampler:
    """Lanczos interpolation. Bilinear, there and back, would take a tenth off a weather system."""

    def __init__(self, source: Grid, target: Grid) -> None:
        self._same = source == target
        step = math.degrees(max(row_step(source), row_step(target)))
        self._rows = _lanczos((target.lat[:, None] - source.lat) / step)
        self._over_poles = _lanczos((target.lat[:, None] - continued_lat(source)) / step)
        apart = (target.lon[:, None] - source.lon + 180) % 360 - 180
        self.columns = _lanczos(apart / max(source.spacing, target.spacing))

    def __call__(self, fields: Tensor, poles: Poles | None = None) -> Tensor:
        """With the source's `poles`, rows beyond them count too."""
        if self._same:
            return fields
        if poles:
            rows = poles.mixed(self.rows(poles.crossing), fields)
        else:
            rows = (self._rows.to(fields) @ fields.flatten(2)).unflatten(2, fields.shape[2:])
        return torch.matmul(self.columns.to(fields), rows)

    def rows(self, crossing: bool) -> Tensor:
        """The weights of the source's rows and of its halo."""
        return self._over_poles if crossing else F.pad(self._rows, (HALO, HALO))

    def planes(self, fields: Tensor) -> Tensor:
        """The same for fields (..., lat, lon)."""
        if self._same:
            return fields
        rows, columns = self._rows.to(fields), self.columns.to(fields).T
        return rows @ (fields @ columns) if len(rows) < rows.shape[1] else rows @ fields @ columns

    def adjoint(self, fields: Tensor) -> Tensor:
        """The transpose of `planes`."""
        return fields if self._same else self._rows.to(fields).T @ fields @ self.columns.to(fields)


def _lanczos(cells: Floats) -> Tensor:
    weights = np.sinc(cells) * np.sinc(cells / 4) * (np.abs(cells) < 4)
    return torch.tensor(weights / weights.sum(1, keepdims=True), dtype=torch.float32)


def advect(fields: Tensor, shift: Tensor, poles: Poles) -> Tensor:
    """One semi-Lagrangian step. `shift` (batch, lat, lon, 2) is east and north, in Earth radii."""
    return transport.advect(poles.padded(fields, 2), shift, _radians(poles.grid, shift))


def advection(fields: Tensor, east: Tensor, north: Tensor, poles: Poles) -> Tensor:
    """The first-order change from moving each channel by its own shift, in Earth radii."""
    grid, padded = poles.grid, poles.padded(fields, 1)
    width = circle(poles).to(fields) * math.radians(grid.spacing)
    zonal = fields.roll(1, 2).sub_(fields.roll(-1, 2)).div_(2 * width)
    meridional = padded[:, 2:] - padded[:, :-2]
    return (east * zonal).addcmul_(north, meridional, value=0.5 / row_step(grid))


def circle(poles: Poles) -> Tensor:
    """(lat, 1, 1): each row's radius, kept from zero."""
    least = row_step(poles.grid) / 2 if poles.crossing else 0.1
    return torch.tensor(poles.grid.lat).deg2rad().cos().clamp(min=least).view(-1, 1, 1)


def turning(shift: Tensor, grid: Grid) -> Tensor:
    """The angle (batch, lat, lon, 1) by which an advected vector turns clockwise against north."""
    lat = _radians(grid, shift)
    return (journey(shift, lat)[0] * lat.sin()[:, None])[..., None]


def _radians(grid: Grid, like: Tensor) -> Tensor:
    return torch.tensor(grid.lat).to(like).deg2rad()


def row_step(grid: Grid) -> float:
    """In radians. Gaussian rows are even to within a hundredth."""
    return math.radians(grid.lat[0] - grid.lat[-1]) / (grid.lat.size - 1)
