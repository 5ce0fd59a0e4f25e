"""Global fields (batch, lat, lon, channel) near the poles, where their rows and columns end."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor, nn

from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.poles import WINDS

HALO = 6  # rows beyond each end of the grid, at the most
_CAP = 65.0  # degrees: the latitude from which columns are so close that they need a filter


class Poles(nn.Module):
    """A meridian goes on over the pole and down the opposite one, where east and north reverse.

    Without `crossing` the last row is repeated instead, as networks of the first design expect.
    """

    near: Tensor  # (pole, halo row, row): both count away from the grid's end
    far: Tensor  # the same, for the opposite meridian
    sign: Tensor  # (channel,)
    lat: Tensor  # (lat,): in radians
    radius: Tensor  # (lat, 1, 1): of each row, kept from zero
    cap: Tensor  # the rows that are filtered
    response: Tensor  # (cap row, zonal wavenumber, 1)

    def __init__(self, grid: Grid, channels: Channels, crossing: bool = True) -> None:
        super().__init__()
        self.grid, self.crossing = grid, crossing
        ends = [_continued(90 - sign * grid.lat[::sign][: HALO + 2], crossing) for sign in (1, -1)]
        lat, cap = np.radians(grid.lat), np.flatnonzero((np.abs(grid.lat) > _CAP) & crossing)
        self.register_buffer("cap", torch.from_numpy(cap), persistent=False)
        # A wave is kept if it is as long as two rows are apart. A wind over the pole is wave 1.
        most = 2.5 + grid.lat.size * np.cos(lat[cap])
        waves = np.arange(grid.lon.size // 2 + 1)
        for name, value in {
            "near": [near for near, _ in ends],
            "far": [far for _, far in ends],
            "sign": [-1 if channel.variable in WINDS else 1 for channel in channels],
            "lat": lat,
            "radius": np.cos(lat).clip(min=row_step(grid) / 2 if crossing else 0.1)[:, None, None],
            "response": 1 / (1 + (waves[:, None] / most[:, None, None]) ** 8),
        }.items():
            self.register_buffer(name, torch.tensor(np.array(value)).float(), persistent=False)

    def beyond(self, fields: Tensor, rows: int) -> tuple[Tensor, Tensor]:
        """So many rows before the first, and after the last, as evenly spaced as the grid's."""
        count = self.near.shape[2]
        ends = torch.stack([fields[:, :count], fields[:, -count:].flip(1)], 1)
        near, far = (
            (weights[:, :rows].to(fields) @ ends.flatten(3)).unflatten(3, fields.shape[2:])
            for weights in (self.near, self.far)
        )
        half, odd = divmod(fields.shape[2], 2)
        far = (far.roll(half, 3) + far.roll(-half, 3)) / 2 if odd else far.roll(half, 3)
        north, south = near.addcmul_(far, self.sign.to(fields)).unbind(1)
        return north.flip(1), south

    def padded(self, fields: Tensor, rows: int) -> Tensor:
        north, south = self.beyond(fields, rows)
        return torch.cat([north, fields, south], 1)

    def mixed(self, weights: Tensor, fields: Tensor) -> Tensor:
        """New rows, from `weights` (new row, HALO + row + HALO)."""
        weights = weights.to(fields)
        if self.crossing:
            rows = weights @ self.padded(fields, HALO).flatten(2)
        else:
            rows = weights[:, HALO:-HALO] @ fields.flatten(2)
        return rows.view(len(fields), -1, *fields.shape[2:])

    def filter_(self, fields: Tensor) -> Tensor:
        """Take out, in place, the zonal waves that are shorter than the rows can resolve."""
        if len(self.cap):
            waves = torch.fft.rfft(fields[:, self.cap], dim=2) * self.response
            fields[:, self.cap] = torch.fft.irfft(waves, fields.shape[2], dim=2)
        return fields


def row_step(grid: Grid) -> float:
    """In radians. Gaussian rows are even to within a hundredth."""
    return math.radians(grid.lat[0] - grid.lat[-1]) / (grid.lat.size - 1)


def continued_lat(grid: Grid) -> Floats:
    """The latitudes of the halo and the grid. They pass 90 degrees."""
    beyond = math.degrees(row_step(grid)) * np.arange(1, HALO + 1)
    return np.concatenate([grid.lat[0] + beyond[::-1], grid.lat, grid.lat[-1] - beyond])


def _continued(from_pole: Floats, crossing: bool) -> tuple[Floats, Floats]:
    """The weights (halo row, row) of the rows at these distances, on either side of the pole."""
    unit = np.eye(len(from_pole))
    if not crossing:
        return unit[[0] * HALO], 0 * unit[[0] * HALO]
    off_pole = from_pole > 1e-3
    rows = np.r_[np.c_[0 * unit, unit][off_pole][::-1], np.c_[unit, 0 * unit]]
    spline = CubicSpline(np.r_[-from_pole[off_pole][::-1], from_pole], rows)
    wanted = from_pole[0] - np.diff(from_pole).mean() * np.arange(1, HALO + 1)
    near, far = np.hsplit(spline(wanted.clip(-from_pole[-1])).round(7), 2)
    return near, far
