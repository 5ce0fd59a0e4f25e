"""Latitude-longitude grids and positions on the sphere."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firstguess_obsproc.errors import InputError

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows from north to south and evenly spaced columns going east, in degrees.

    Rows need not be even (Gaussian grids) or reach the poles. One row on the equator is a ring.
    """

    lat: Floats
    lon: Floats

    def __post_init__(self) -> None:
        for name in ("lat", "lon"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=np.float64))
        if not (np.diff(self.lat) < 0).all() or not (np.diff(self.lon) > 0).all():
            raise ValueError("a grid's latitudes must fall and its longitudes must rise")

    @classmethod
    def regular(cls, degrees: float) -> Grid:
        """The global grid with both poles and a column at Greenwich."""
        rows = round(180 / degrees) if degrees > 0 else 0
        if rows < 1 or abs(rows * degrees - 180) > 1e-6:
            raise InputError(f"a grid spacing must divide 180 degrees; {degrees:g} does not")
        return cls(np.linspace(90, -90, rows + 1), np.linspace(0, 360, 2 * rows, endpoint=False))

    @property
    def shape(self) -> tuple[int, int]:
        return self.lat.size, self.lon.size

    @property
    def spacing(self) -> float:
        """Degrees between columns."""
        return float(self.lon[-1] - self.lon[0]) / (self.lon.size - 1)

    @property
    def periodic(self) -> bool:
        """Whether the last column is the first one's neighbour."""
        return abs(self.spacing * self.lon.size - 360) < self.spacing / 2

    @property
    def row_weights(self) -> Floats:
        """Each row's area, scaled to a mean of one."""
        edges = np.r_[90, (self.lat[1:] + self.lat[:-1]) / 2, -90]
        area = -np.diff(np.sin(np.radians(edges))) if self.periodic else np.ones_like(self.lat)
        return np.asarray(area / area.mean())

    def position(self, lat: NDArray[Any], lon: NDArray[Any]) -> tuple[Floats, Floats]:
        """Fractional rows and columns. Beyond the outermost row it is that row.

        Columns count eastward from the first, once around the globe.
        """
        east = np.subtract(lon, self.lon[0], dtype=float)
        if ((east < 0) | (east >= 360)).any():  # A remainder is slow, and seldom needed.
            east %= 360
        return np.interp(-lat, -self.lat, np.arange(self.lat.size)), east / self.spacing

    def __eq__(self, other: object) -> bool:
        # GRIB 1 rounds coordinates to a thousandth of a degree.
        return self is other or (
            isinstance(other, Grid)
            and self.shape == other.shape
            and bool((np.abs(self.lat - other.lat) <= 1e-3).all())
            and bool((np.abs(self.lon - other.lon) <= 1e-3).all())
        )

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        return f"{self.lat.size} x {self.lon.size} grid ({self.spacing:g} degrees)"


def cartesian(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Positions (..., 3) in km from the Earth's centre. Distances between them are chords."""
    φ, λ = np.radians(lat, dtype=float), np.radians(lon, dtype=float)
    if φ.ndim == 1 and φ.shape == λ.shape and len(φ) > 1:
        # A report's values are neighbours in a table, and share the slow sines of their place.
        new = np.r_[True, (φ[1:] != φ[:-1]) | (λ[1:] != λ[:-1])]
        if 4 * np.count_nonzero(new) < 3 * len(new):
            first = np.flatnonzero(new)
            return np.asarray(_positions(φ[first], λ[first]).take(new.cumsum() - 1, 0))
    return _positions(φ, λ)


def _positions(φ: Floats, λ: Floats) -> Floats:
    across, out = np.cos(φ), np.empty((*np.broadcast_shapes(φ.shape, λ.shape), 3))
    out[..., 0], out[..., 1], out[..., 2] = across * np.cos(λ), across * np.sin(λ), np.sin(φ)
    out *= EARTH_RADIUS_KM
    return out


def lat_lon(x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
    """The inverse of `cartesian`, in degrees, for points at any distance from the centre."""
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360
