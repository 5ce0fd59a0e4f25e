"""The semi-Lagrangian step on a global grid."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess_kernels.backend import implementation
from firstguess_kernels.forecast.transport import reference


def advect(padded: Tensor, shift: Tensor, lat: Tensor) -> Tensor:
    """Fields (batch, lat, lon, channel) at the points from which the wind has come.

    `padded` is the fields with two more rows beyond each end. `shift` (batch, lat, lon, 2) is east
    and north, in Earth radii, and `lat` holds the rows' latitudes in radians. Cubic Lagrange
    interpolation amplifies no wave, however strong the wind.

    Gradients, and types other than float32, take the reference on every device.
    """
    if (
        shift.shape != (len(padded), len(lat), padded.shape[2], 2)
        or padded.shape[1] != len(lat) + 4
    ):
        raise ValueError(f"fields {tuple(padded.shape)} do not fit a shift {tuple(shift.shape)}")
    tensors = padded, shift, lat.to(shift)
    traced = torch.is_grad_enabled() and (padded.requires_grad or shift.requires_grad)
    if traced or {padded.dtype, shift.dtype} != {torch.float32}:
        return reference.advect(*tensors)
    moved: Tensor = implementation(__name__, padded).advect(*(x.contiguous() for x in tensors))
    return moved
