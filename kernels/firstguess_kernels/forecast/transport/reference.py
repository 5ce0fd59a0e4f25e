"""The semi-Lagrangian step in plain torch."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional as F

CALM = 1e-7  # keeps the longitude and its gradient finite in a calm on a pole


def advect(padded: Tensor, shift: Tensor, lat: Tensor) -> Tensor:
    batch, rows, columns, _ = shift.shape
    eastward, northward = journey(shift, lat)
    row, column = (torch.arange(size, device=shift.device) for size in (rows, columns))
    row = row[:, None] + northward * ((rows - 1) / (lat[0] - lat[-1]))
    column = column - eastward * (columns / math.tau)
    (row_taps, row_weights), (column_taps, column_weights) = _cubic(row), _cubic(column)
    first_row = 2 + (rows + 4) * torch.arange(batch, device=padded.device).view(-1, 1, 1, 1)
    row_taps = (first_row + row_taps.clamp(-2, rows + 1)) * columns
    taps = row_taps[..., :, None] + (column_taps % columns)[..., None, :]
    weights = row_weights[..., :, None] * column_weights[..., None, :]
    # All channels share their weights, so this is several times faster than grid_sample.
    return F.embedding_bag(
        taps.view(-1, 16), padded.flatten(0, 2), per_sample_weights=weights.view(-1, 16), mode="sum"
    ).view(batch, rows, columns, -1)


def journey(shift: Tensor, lat: Tensor) -> tuple[Tensor, Tensor]:
    """Radians of longitude and latitude, found in three dimensions so that poles are ordinary."""
    (east, north), lat = shift.unbind(-1), lat[:, None]
    outward, up = lat.cos() + north * lat.sin(), lat.sin() - north * lat.cos()
    outward = outward + CALM * (east == 0)
    return torch.atan2(east, outward), lat - torch.atan2(up, torch.hypot(outward, east))


def _cubic(position: Tensor) -> tuple[Tensor, Tensor]:
    """The four nearest points and their weights."""
    base = position.detach().nan_to_num(0, 0, 0).floor()
    x = position - base
    a, b, c = x + 1, x - 1, x - 2
    weights = torch.stack([-x * b * c / 6, a * b * c / 2, -a * x * c / 2, a * x * b / 6], -1)
    return base.long()[..., None] + torch.arange(-1, 3, device=base.device), weights
