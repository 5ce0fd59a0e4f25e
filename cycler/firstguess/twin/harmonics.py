"""Tables of spherical harmonics, for the spectral model of the sphere."""

from __future__ import annotations

import numpy as np
from scipy.special import sph_legendre_p_all

from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats

RADIUS_M = 1000 * EARTH_RADIUS_KM
OMEGA = 7.292e-5  # the Earth's rotation, s-1


def legendre(lat: Floats, degrees: int) -> tuple[Floats, Floats, Floats]:
    """Tables (order, lat, degree) that give a field, and its eastward and northward gradients.

    The eastward one lacks the factor i.
    """
    # Just off the poles, gradients have their limits along each meridian.
    colatitude = np.radians(90 - lat.clip(-89.999, 89.999))
    tables = sph_legendre_p_all(degrees - 1, degrees - 1, colatitude, diff_n=1)
    tables[np.abs(tables) < 1e-12] = 0  # in float32 they would turn subnormal, which is slow
    value, southward = tables[:, :, :degrees].transpose(0, 2, 3, 1)
    order = np.arange(degrees)[:, None, None]
    eastward = order * value / np.sin(colatitude)[:, None]
    return value, eastward / RADIUS_M, -southward / RADIUS_M


def fourier(lon: Floats, orders: int) -> Floats:
    """The table (order x 2, lon) that sums real and imaginary parts around a latitude circle."""
    angle = np.outer(np.arange(orders), np.radians(lon))
    table = np.sqrt(2) * np.stack([np.cos(angle), -np.sin(angle)], axis=1)
    table[0] /= np.sqrt(2)
    return np.asarray(table.reshape(2 * orders, -1))
