"""Moving global fields (batch, lat, lon, channel) with the wind, and between grids."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess.forecast.poles import HALO, Poles, continued_lat, row_step
from firstguess_kernels.forecast import transport
from firstguess_kernels.forecast.transport.reference import journey
from firstguess_obsproc.grid import Floats, Grid


@dataclass(frozen=True)
class Resampler:
    """Lanczos interpolation. Bilinear, there and back, would take a tenth off a weather system."""

    source: Grid
    target: Grid

    def __call__(self, fields: Tensor, poles: Poles | None = None) -> Tensor:
        """With the source's `poles`, rows beyond them count too."""
        if self.source == self.target:
            return fields
        rows, columns = self.weights(fields, crossing=bool(poles and poles.crossing))
        if poles and poles.crossing:
            fields = poles.padded(fields, HALO)
        return torch.matmul(columns, (rows @ fields.flatten(2)).unflatten(2, fields.shape[2:]))

    def planes(self, fields: Tensor) -> Tensor:
        """The same for fields (..., lat, lon)."""
        if self.source == self.target:
            return fields
        rows, columns = self.weights(fields)
        fewer_rows = len(rows) < rows.shape[1]
        return rows @ (fields @ columns.T) if fewer_rows else rows @ fields @ columns.T

    def adjoint(self, fields: Tensor) -> Tensor:
        """The transpose of `planes`."""
        if self.source == self.target:
            return fields
        rows, columns = self.weights(fields)
        return rows.T @ fields @ columns

    def weights(self, like: Tensor, crossing: bool = False) -> list[Tensor]:
        """Matrices (target, source) of rows and of columns. If `crossing`, rows have a halo."""
        return [matrix.to(like) for matrix in _weights(self, crossing, like.device)]


@lru_cache(maxsize=64)
def _weights(resampler: Resampler, crossing: bool, device: torch.device) -> list[Tensor]:
    source, target = resampler.source, resampler.target
    step = math.degrees(max(row_step(source), row_step(target)))
    down = (target.lat[:, None] - (continued_lat(source) if crossing else source.lat)) / step
    apart = (target.lon[:, None] - source.lon + 180) % 360 - 180
    along = apart / max(source.spacing, target.spacing)
    with torch.inference_mode(False):  # A later caller may need gradients.
        return [_lanczos(cells).to(device) for cells in (down, along)]


def _lanczos(cells: Floats) -> Tensor:
    weights = np.sinc(cells) * np.sinc(cells / 4) * (np.abs(cells) < 4)
    return torch.tensor(weights / weights.sum(1, keepdims=True), dtype=torch.float32)


def advect(fields: Tensor, shift: Tensor, poles: Poles) -> Tensor:
    """One semi-Lagrangian step. `shift` (batch, lat, lon, 2) is east and north, in Earth radii."""
    return transport.advect(poles.padded(fields, 2), shift, poles.lat)


def advection(fields: Tensor, east: Tensor, north: Tensor, poles: Poles) -> Tensor:
    """The first-order change from moving each channel by its own shift, in Earth radii."""
    grid, padded = poles.grid, poles.padded(fields, 1)
    width = poles.radius * math.radians(grid.spacing)
    zonal = fields.roll(1, 2).sub_(fields.roll(-1, 2)).div_(2 * width)
    meridional = padded[:, 2:] - padded[:, :-2]
    return (east * zonal).addcmul_(north, meridional, value=0.5 / row_step(grid))


def turning(shift: Tensor, poles: Poles) -> Tensor:
    """The angle (batch, lat, lon, 1) by which an advected vector turns clockwise against north."""
    return (journey(shift, poles.lat)[0] * poles.lat.sin()[:, None])[..., None]
