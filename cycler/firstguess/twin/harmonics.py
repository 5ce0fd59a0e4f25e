"""Tables of spherical harmonics, for the spectral model of the sphere."""

from __future__ import annotations

import numpy as np

from firstguess.core import spectral
from firstguess_obsproc.grid import Floats

RADIUS_M = spectral.RADIUS
OMEGA = 7.292e-5  # the Earth's rotation, s-1


def legendre(lat: Floats, degrees: int) -> tuple[Floats, Floats, Floats]:
    """Tables (order, lat, degree) that give a field, and its eastward and northward gradients.

    The eastward one lacks the factor i.
    """
    tables = np.array(spectral.legendre(lat, degrees - 1)) / np.sqrt(4 * np.pi)
    tables[np.abs(tables) < 1e-12] = 0  # in float32 they would turn subnormal, which is slow
    value, northward, eastward = tables
    return value, eastward / RADIUS_M, northward / RADIUS_M


def fourier(lon: Floats, orders: int) -> Floats:
    """The table (order x 2, lon) that sums real and imaginary parts around a latitude circle."""
    angle = np.outer(np.arange(orders), np.radians(lon))
    table = np.sqrt(2) * np.stack([np.cos(angle), -np.sin(angle)], axis=1)
    table[0] /= np.sqrt(2)
    return np.asarray(table.reshape(2 * orders, -1))
