"""From a state's levels to refractivity by geometric height, continued above the highest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from firstguess_kernels.backend import Array
from firstguess_kernels.transfers import constant

DRY, WET = 0.776, 3730.0  # N = DRY p / T + WET e / T², in Pa and K (Smith and Weintraub 1953)
EPSILON = 0.622  # molar mass of water over that of dry air
_GRAVITY, _R_DRY = 9.80665, 287.05
# How fast the refractive radius must rise with height. At 0 a ray follows the Earth's curve, and
# well before that its angle is too sensitive to use.
LEAST_RISE = 0.25

# The levels that are added, as ln p above the highest. Beyond them lies 0.01% of the air above it.
_ADDED = np.array([0.5, 1, 2, 3.5, 6, 9])
# Their temperature is the standard atmosphere's (Pa, K), plus the highest level's departure from
# that, which falls by a factor e over this much ln p.
_STANDARD = np.array([
    (0.37, 187.0), (3.96, 214.65), (66.9, 270.65), (110.9, 270.65), (868.0, 228.65),
    (5475.0, 216.65), (22632.0, 216.65), (101325.0, 288.15),
])  # fmt: skip
_MEMORY = 1.5

Levels = tuple[float, ...]  # Pa, lowest first


@dataclass(frozen=True)
class Column:
    """Tensors (..., ray, level), with the added levels."""

    refractivity: Tensor
    height: Tensor  # geometric, m above sea level
    _pressure: Tensor
    _t: Tensor
    _q: Tensor  # without the added levels, which are dry
    _wet: Tensor  # the part of refractivity that is due to vapour; likewise
    _z: Tensor
    _earth: tuple[Tensor, Tensor]  # (ray, 1)
    _by_top: Tensor  # (2, added level): the derivatives of t and z by the highest level's t

    @classmethod
    def of(cls, pressure: Tensor, t: Tensor, q: Tensor, z: Tensor, lat: Tensor) -> Column:
        levels = levels_of(pressure)
        if {t.shape[-2:], q.shape[-2:], z.shape[-2:]} != {(len(lat), len(levels))}:
            raise ValueError(f"columns need the shape (..., {len(lat)}, {len(levels)})")
        t, q, z = t.detach(), q.detach(), z.detach()
        added, offset, by_top = (constant(part, t) for part in extension(levels[-1]))
        pressure, top = pressure.to(t), t[..., -1:]
        wet = WET * pressure * q / ((EPSILON + (1 - EPSILON) * q) * t * t)
        t = torch.cat([t, offset[0] + by_top[0] * top], -1)
        z = torch.cat([z, z[..., -1:] + offset[1] + by_top[1] * top], -1)
        pressure = torch.cat([pressure, added])
        total = DRY * pressure / t
        total[..., : len(levels)] += wet
        radius, reach = earth = earth_at(lat.to(t)[:, None])
        return cls(total, radius * z / (reach - z), pressure, t, q, wet, z, earth, by_top)

    def adjoint(self, by_log: Tensor, by_height: Tensor) -> Tensor:
        """From derivatives by ln N and by height to those by t, q and z: (..., ray, 3, level)."""
        levels, (radius, reach) = self._q.shape[-1], self._earth
        by_n = by_log / self.refractivity
        by_t = -by_log / self._t
        by_z = by_height * (radius * reach) / (reach - self._z) ** 2
        t, by_n = self._t[..., :levels], by_n[..., :levels]
        moist = t * (EPSILON + (1 - EPSILON) * self._q)
        by_q = by_n * (WET * EPSILON * self._pressure[:levels]) / moist**2
        by_t[..., :levels] -= by_n * self._wet / t
        by_t[..., levels - 1] += by_t[..., levels:] @ self._by_top[0]
        by_t[..., levels - 1] += by_z[..., levels:] @ self._by_top[1]
        by_z[..., levels - 1] += by_z[..., levels:].sum(-1)
        return torch.stack([by_t[..., :levels], by_q, by_z[..., :levels]], -2)


@lru_cache(maxsize=8)  # By identity, so that a device is waited for once for each operator.
def levels_of(pressure: Tensor) -> Levels:
    levels = tuple(pressure.tolist())
    if len(levels) < 2 or not (np.diff([*levels, 0]) < 0).all():
        raise ValueError("a column needs two pressures or more, each below the one before")
    return levels


@cache
def extension(top: float) -> tuple[Array, Array, Array]:
    """The added pressures. Their t, and z above the top, are an offset plus a multiple of its t."""
    rise = np.linspace(0, _ADDED[-1], 181)
    standard = np.interp(np.log(top) - rise, np.log(_STANDARD[:, 0]), _STANDARD[:, 1])
    share = np.exp(-rise / _MEMORY)

    def with_heights(t: np.ndarray) -> Array:
        thickness = _R_DRY / _GRAVITY * (t[1:] + t[:-1]) / 2 * np.diff(rise)
        return np.array([np.interp(_ADDED, rise, x) for x in (t, np.cumsum([0, *thickness]))])

    pressure = top * np.exp(-_ADDED)
    return pressure, with_heights(standard - share * standard[0]), with_heights(share)


def earth_at(lat: Tensor) -> tuple[Tensor, Tensor]:
    """The radius r from which gravity falls as an inverse square, and z at an infinite height.

    Gravity at sea level is Somigliana's on the WGS 84 ellipsoid.
    """
    sine = torch.sin(torch.deg2rad(lat)) ** 2
    gravity = 9.7803253359 * (1 + 0.001931853 * sine) / torch.sqrt(1 - 0.00669438 * sine)
    radius = 6378137 / (1.0068026 - 0.0067056 * sine)
    return radius, radius * gravity / _GRAVITY
