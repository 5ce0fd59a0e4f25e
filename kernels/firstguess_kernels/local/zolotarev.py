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

Floats = NDArray[np.float64]


def _factors(poles: int) -> tuple[float, Floats, Floats]:
    """Scale, poles and zeros. The scale makes a = 1, an unobserved direction, exact."""
    argument = np.arange(1, 2 * poles) * ellipkm1(1 / CONDITION) / (2 * poles)
    sn, cn, *_ = ellipj(argument, 1 - 1 / CONDITION)
    roots = (sn / cn) ** 2
    q, p = roots[::2], roots[1::2]
    return float(np.prod((1 + q[:-1]) / (1 + p)) * (1 + q[-1])), q, p


@cache
def partial_fractions(poles: int) -> NDArray[np.float32]:
    """Rows (shift, weight) such that a^(-1/2) ≈ Σ weight / (a + shift)."""
    scale, q, p = _factors(poles)
    weights = [scale * np.prod((p - q[k]) / (np.delete(q, k) - q[k])) for k in range(poles)]
    return np.column_stack([q, weights]).astype(np.float32)


@cache
def schedule(steps: int) -> NDArray[np.float32]:
    """Rows (pull, keep, take) for the steps of a reverse diffusion.

    With x = z / α and σ = β / α, a step denoises x to c, as though its noise had the variance
    1 / pull, and moves to keep × x + take × c, where keep = σ_next / σ. Along an eigenvector that
    multiplies x − mean by keep × (a + pull / keep) / (a + pull): one zero and one pole.
    The first step starts from infinite noise, and the last ends with none.
    """
    scale, q, p = _factors(steps - 1)
    keep = np.append(q[:-1] / p, 0)
    first = (0, scale / (np.prod(keep[:-1]) * q[-1]), 1)
    return np.vstack([first, np.column_stack([q, keep, 1 - keep])]).astype(np.float32)
