"""Latitude-longitude grids and positions on the sphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firstguess_obsproc.errors import InputError

EARTH_RADIUS_KM = 6371.0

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

    def __eq__(self, other: object) -> bool:
        # GRIB 1 rounds coordinates to a thousandth of a degree.
        return self is other or (
            isinstance(other, Grid)
            and self.shape == other.shape
            and np.allclose(self.lat, other.lat, rtol=0, atol=1e-3)
            and np.allclose(self.lon, other.lon, rtol=0, atol=1e-3)
        )

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        return f"{self.lat.size} x {self.lon.size} grid ({self.spacing:g} degrees)"


def cartesian(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Positions (..., 3) in km from the Earth's centre. Distances between them are chords."""
    φ, λ = np.broadcast_arrays(np.radians(lat, dtype=float), np.radians(lon, dtype=float))
    unit = np.stack([np.cos(φ) * np.cos(λ), np.cos(φ) * np.sin(λ), np.sin(φ)], axis=-1)
    return np.asarray(EARTH_RADIUS_KM * unit)


def lat_lon(x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
    """The inverse of `cartesian`, in degrees, for points at any distance from the centre."""
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360
