"""What a column of air does to a radio signal: its refractivity, and the bending of a ray.

Columns are (..., ray, level), lowest level first: temperature `t` in K, specific humidity `q` in
kg/kg and geopotential height `z` in m, at the pressures (level,) in Pa. Each ray has a column of
its own, since tangent points drift. What describes a ray is (ray,), in m and degrees.
"""

from __future__ import annotations

from enum import IntFlag
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from firstguess_kernels.backend import choose, implementation
from firstguess_kernels.occultation.column import LEAST_RISE, Column

# Gauss-Legendre quadrature on (0, 1), for each layer.
NODES, WEIGHTS = (
    tuple((part / 2 + shift).tolist())
    for part, shift in zip(np.polynomial.legendre.leggauss(4), (0.5, 0), strict=True)
)


class Flag(IntFlag):
    """Why a value must not be used. It is finite all the same."""

    BELOW = 1  # the lowest level
    ABOVE = 2  # the highest level, so that it says little of the column
    SUPER_REFRACTION = 4  # in a layer that the ray crosses, or in the one beneath


class Modelled(NamedTuple):
    value: Tensor  # (..., ray)
    flags: Tensor  # (..., ray), uint8; 0 if the value is sound
    jacobian: Tensor | None  # (..., ray, 3, level): the value's derivatives by t, q and z


def bending_angle(
    pressure: Tensor,
    t: Tensor,
    q: Tensor,
    z: Tensor,
    impact_parameter: Tensor,
    radius: Tensor,
    undulation: Tensor,
    lat: Tensor,
    jacobian: bool = True,
) -> Modelled:
    """In radians, for air that is the same all along the ray:

        α(a) = −2a ∫ₐ^∞ (d ln n / dx) / √(x² − a²) dx,    x = n r,    n = 1 + 10⁻⁶ N

    `radius` is that of the ellipsoid's curvature, and `undulation` the geoid's height above it.
    """
    column = Column.of(pressure, t, q, z, lat)
    # Radii are only ever subtracted from each other first, so that float32 is enough.
    impact_height = ((impact_parameter - radius) - undulation).to(t.dtype)[:, None]
    lift = (column.height + (radius + undulation).to(t.dtype)[:, None]) * column.refractivity * 1e-6
    y = column.height - impact_height + lift  # x − a

    shortfall = (LEAST_RISE * column.height.diff().clamp(min=1) - y.diff()).clamp(min=0)
    flags = _outside(y, len(pressure))
    if not y.is_cpu or shortfall.any():  # It is rare, but to ask a GPU is to wait for it.
        y[..., :-1] -= shortfall.flip(-1).cumsum(-1).flip(-1)  # keeps the integral finite
        trapping = (shortfall[..., :-1] * y[..., 2:]).amax(-1) > 0
        flags |= trapping.to(torch.uint8) * int(Flag.SUPER_REFRACTION)

    impact = impact_parameter.to(t.dtype).expand(y.shape[:-1])
    value, by_y, by_log = _through(y, column.refractivity, impact, jacobian)
    if not jacobian:
        return Modelled(value, flags, None)
    by_height = by_y * (1 + 1e-6 * column.refractivity)
    return Modelled(value, flags, column.adjoint(by_log + by_y * lift, by_height))


def ensemble_angles(pressure: Tensor, columns: Tensor, *site: Tensor) -> Tensor:
    """The values (ray, member) of `bending_angle`, for columns (ray, t q z, level, member).

    `site` is its four arguments for each ray. The CPU takes all steps in one kernel.
    """
    shapes = {columns.shape[:3], *((*column.shape, 3, len(pressure)) for column in site)}
    if len(shapes) > 1 or columns.ndim != 4:
        raise ValueError(f"columns need the shape ({len(site[0])}, 3, {len(pressure)}, member)")
    if choose(columns) == "cpu" and columns.dtype == torch.float32:
        values: Tensor = implementation(__name__, columns).angles(pressure, columns, *site)
        return values
    t, q, z = columns.permute(1, 3, 0, 2)
    impact, radius, undulation, lat = site
    return bending_angle(pressure, t, q, z, impact, radius, undulation, lat, False).value.T


def refractivity(
    pressure: Tensor,
    t: Tensor,
    q: Tensor,
    z: Tensor,
    height: Tensor,
    lat: Tensor,
    jacobian: bool = True,
) -> Modelled:
    """N at a geometric height above sea level."""
    column = Column.of(pressure, t, q, z, lat)
    y = column.height - height.to(t.dtype)[:, None]
    value, by_y, by_log = _through(y, column.refractivity, None, jacobian)
    derivatives = column.adjoint(by_log, by_y) if jacobian else None
    return Modelled(value, _outside(y, len(pressure)), derivatives)


def _outside(y: Tensor, levels: int) -> Tensor:
    below, above = (y[..., 0] > 0).to(torch.uint8), (y[..., levels - 1] < 0).to(torch.uint8)
    return below * int(Flag.BELOW) | above * int(Flag.ABOVE)


def _through(
    y: Tensor, refractivity: Tensor, impact: Tensor | None, jacobian: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel, on columns of any batch shape. `reference` says what it computes."""
    rows = y.flatten(0, -2).contiguous(), refractivity.log().flatten(0, -2).contiguous()
    impact = None if impact is None else impact.flatten().contiguous()
    value, gradient = implementation(__name__, y).profile(*rows, impact, jacobian)
    by_y, by_log = gradient.view(2, *y.shape) if jacobian else gradient
    return value.view(y.shape[:-1]), by_y, by_log
