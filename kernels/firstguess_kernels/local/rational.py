"""The best rational approximation of a^(-1/2).

For 1 ≤ a ≤ κ, with n poles q and n − 1 zeros p that interlace,

    a^(-1/2) ≈ scale × Π (a + p) / Π (a + q).

Its error falls as exp(−2π² n / ln(16 κ)). Here a stands for the eigenvalues of the
posterior precision in whitened coordinates. Read as a sum, it is a square root made of n inverses.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ellipj, ellipkm1

GAIN = 1.85  # For an error below 2e-4, each pole adds this much to ln(16 κ).
POLES = 9  # They reach κ = 10⁶, beyond which float32 loses the unobserved directions anyway.
# The fraction added to a Gram matrix's diagonal, so that its rounding cannot make it indefinite.
RIDGE = 2.0**-19

Floats = NDArray[np.float64]


def _condition(poles: int) -> float:
    return math.exp(GAIN * poles) / 16


def _factors(poles: int, condition: float) -> tuple[float, Floats, Floats]:
    """Scale, poles and zeros. The scale makes a = 1, an unobserved direction, exact."""
    argument = np.arange(1, 2 * poles) * ellipkm1(1 / condition) / (2 * poles)
    sn, cn, *_ = ellipj(argument, 1 - 1 / condition)
    roots = (sn / cn) ** 2
    q, p = roots[::2], roots[1::2]
    return float(np.prod((1 + q[:-1]) / (1 + p)) * (1 + q[-1])), q, p


@cache
def partial_fractions(members: int) -> NDArray[np.float32]:
    """For each n, n rows (shift, weight): (I + G / (N − 1))^(-1/2) ≈ Σ weight (G + shift I)⁻¹."""
    table = np.zeros((POLES + 1, POLES, 2))
    for n in range(2, POLES + 1):
        scale, q, p = _factors(n, _condition(n))
        table[n, :n, 0] = 1 + q
        table[n, :n, 1] = [scale * np.prod((p - q[k]) / (np.delete(q, k) - q[k])) for k in range(n)]
    return (max(members - 1, 1) * table).astype(np.float32)
