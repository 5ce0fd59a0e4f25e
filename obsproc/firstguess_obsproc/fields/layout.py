"""From the order in which a file stores its points to the order of a Grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.regrid import Values

MAX_ROWS, MAX_COLUMNS = 4096, 8192  # 0.05 degrees fits
ROUNDING = 2e-3  # degrees; GRIB 1 stores thousandths

RowLengths = NDArray[np.int64]  # of a reduced Gaussian grid


@dataclass(frozen=True)
class ScanOrder:
    grid: Grid
    rows: slice
    columns: NDArray[np.intp]

    @classmethod
    def of(cls, lat: Floats, lon: Floats) -> ScanOrder:
        """Accept either direction, any first meridian, and a first column repeated at the end."""
        if not (np.abs(lat) <= 90 + ROUNDING).all() or not (np.abs(lon) <= 720).all():
            raise ValueError("its coordinates are not degrees of latitude and longitude")
        rows = slice(None, None, -1 if lat[0] < lat[-1] else 1)
        if not (np.diff(lat[rows]) < 0).all():
            raise ValueError("its latitudes are not in order")

        lon = np.unwrap(lon, period=360)
        columns = np.arange(lon.size)[:: -1 if lon[0] > lon[-1] else 1]
        if abs(np.ptp(lon) - 360) < ROUNDING:
            columns = columns[:-1]
        lon = lon[columns]
        even = np.linspace(lon[0], lon[-1], lon.size)
        if not 0 < np.ptp(lon) < 360 or np.abs(lon - even).max() > ROUNDING:
            raise ValueError("its longitudes are not evenly spaced")

        step = 360 / lon.size
        if abs(np.ptp(lon) + step - 360) < 2 * ROUNDING:
            turns = np.floor((lon[0] + ROUNDING) / step)
            first = lon[0] - turns * step
            even = (first if first > ROUNDING else 0) + step * np.arange(lon.size)
            columns = np.roll(columns, int(turns))
        return cls(Grid(lat[rows].clip(-90, 90), even), rows, columns)

    def arrange(self, stored: Values) -> Values:
        """Stored values (lat, lon) from north to south and from west to east."""
        return stored[self.rows].take(self.columns, axis=1)


def check_size(rows: int, columns: int) -> None:
    if not (1 <= rows <= MAX_ROWS and 2 <= columns <= MAX_COLUMNS):
        raise ValueError(
            f"its grid of {rows} x {columns} points is outside the limits, "
            f"1 x 2 to {MAX_ROWS} x {MAX_COLUMNS}"
        )


def gaussian_latitudes(rows: int) -> Floats:
    from scipy.special import roots_legendre  # slow to import, and seldom needed

    return np.asarray(-np.degrees(np.arcsin(roots_legendre(rows)[0])))


def fill_rows(values: Values, lengths: RowLengths) -> Values:
    """From a reduced grid: interpolate each row to the length of the longest."""
    rows = np.split(values, lengths.cumsum()[:-1])
    return np.stack([_resample(row, int(lengths.max())) for row in rows])


def thin_rows(values: Values, lengths: RowLengths) -> Values:
    """To a reduced grid: interpolate each row to its own length, and put them end to end."""
    return np.concatenate([_resample(row, n) for row, n in zip(values, lengths, strict=True)])


def _resample(circle: Values, points: int) -> Values:
    position = np.arange(points) * (circle.size / points)
    closed = np.append(circle, circle[0])
    return np.asarray(np.interp(position, np.arange(closed.size), closed), circle.dtype)
