"""The best rational approximation of a^(-1/2), and the two algorithms that it gives.

For 1 ≤ a ≤ CONDITION, with n poles q and n − 1 zeros p that interlace,

    a^(-1/2) ≈ scale × Π (a + p) / Π (a + q).

Its error falls as exp(−2π² n / ln(16 CONDITION)). Here a stands for the eigenvalues of the
posterior precision in whitened coordinates. Read as a sum, it is a square root made of n
Cholesky solves; read as a product, it is the best placing of a reverse diffusion's steps.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ellipj, ellipkm1

# Prior over posterior variance. Beyond this float32 loses the unobserved directions anyway.
CONDITION = 1e6
POLES = 9  # of the square root, whose relative error is then below 2e-4
# The fraction added to a Gram matrix's diagonal, so that its rounding cannot make it indefinite.
RIDGE = 2.0**-19

Floats = NDArray[np.float64]


def _factors(poles: int) -> tuple[float, Floats, Floats]:
    """Scale, poles and zeros. The scale makes a = 1, an unobserved direction, exact."""
    argument = np.arange(1, 2 * poles) * ellipkm1(1 / CONDITION) / (2 * poles)
    sn, cn, *_ = ellipj(argument, 1 - 1 / CONDITION)
    roots = (sn / cn) ** 2
    q, p = roots[::2], roots[1::2]
    return float(np.prod((1 + q[:-1]) / (1 + p)) * (1 + q[-1])), q, p


@cache
def partial_fractions(members: int) -> NDArray[np.float32]:
    """Rows (shift, weight) such that (I + G / (N − 1))^(-1/2) ≈ Σ weight (G + shift I)⁻¹."""
    scale, q, p = _factors(POLES)
    weights = [scale * np.prod((p - q[k]) / (np.delete(q, k) - q[k])) for k in range(POLES)]
    return (max(members - 1, 1) * np.column_stack([1 + q, weights])).astype(np.float32)


@cache
def schedule(members: int, steps: int) -> NDArray[np.float32]:
    """Rows (pull, keep, take) for the steps of a reverse diffusion.

    With x = z / α and σ = β / α, a step denoises x to c, as though its noise had the precision
    `pull`, and moves to keep × x + take × c, where keep = σ_next / σ. Along an eigenvector that
    multiplies x − mean by keep × (a + q / keep) / (a + q), with q = pull / (N − 1): one zero and
    one pole. The first step starts from infinite noise, and the last ends with none.
    """
    scale, q, p = _factors(steps - 1)
    keep = np.append(q[:-1] / p, 0)
    first = (0, scale / (np.prod(keep[:-1]) * q[-1]), 1)
    rest = np.column_stack([max(members - 1, 1) * q, keep, 1 - keep])
    return np.vstack([first, rest]).astype(np.float32)
