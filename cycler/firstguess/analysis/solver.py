"""Minimising |v|² + |(d - G v) / error|² over the whitened control vector v.

The minimum is v = Gᵀ λ, where (G Gᵀ + error²) λ = d. That dual system has one unknown for each
superob, which is far fewer than v has, and a good preconditioner.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from firstguess.analysis.terms import Term
from firstguess.covariance.lattice import Noise
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.sparse import Sparse


@dataclass(frozen=True)
class Tolerance:
    """Root mean squares over the superobs."""

    control: float  # of the whitened control's error
    fit: float = math.inf  # of the residual, in the superobs' errors


@dataclass(frozen=True)
class Cost:
    terms: Sequence[Term]
    deviations: Sequence[Noise]  # G is the terms side by side, each times its own
    error: Tensor  # (superob,)
    root: Sparse  # of the preconditioner

    def forward(self, control: Sequence[Noise]) -> Tensor:
        """G v"""
        each = zip(self.terms, control, self.deviations, strict=True)
        return reduce(Tensor.add_, (term.forward(*own) for term, *own in each))

    def adjoint(self, dual: Tensor) -> list[Noise]:
        """Gᵀ λ"""
        pairs = zip(self.terms, self.deviations, strict=True)
        return [term.adjoint(dual, own) for term, own in pairs]

    def covariance(self, dual: Tensor) -> Tensor:
        """G Gᵀ λ"""
        pairs = zip(self.terms, self.deviations, strict=True)
        jobs = [partial(term.covariance, dual, own) for term, own in pairs]
        return reduce(Tensor.add_, side_by_side(dual, jobs))


@dataclass(frozen=True)
class Solution:
    dual: Tensor  # λ (superob,)
    fitted: Tensor  # G Gᵀ λ: the increment at the superobs
    deviations: Sequence[Noise]  # of that G


def minimise(
    cost: Cost, departure: Tensor, last: Solution | None, iterations: int, tolerance: Tolerance
) -> Solution:
    """Conjugate gradients, for at most this many iterations."""
    (dual, fitted), error = _start(cost, departure, last), cost.error
    direction, before, variance = torch.zeros_like(dual), 1.0, error.square()
    scale = min(len(dual), _square(departure / error))
    for _ in range(iterations):
        residual = (departure - fitted).addcmul_(variance, dual, value=-1).div_(error)
        descent = cost.root.gram(residual)
        slope = float(descent.dot(residual))
        if not (
            slope > tolerance.control**2 * scale or _square(residual) > tolerance.fit**2 * scale
        ):
            break
        direction.mul_(slope / before).addcdiv_(descent, error)
        image, before = cost.covariance(direction), slope
        step = slope / float(direction.dot(image.addcmul(variance, direction)))
        dual.add_(direction, alpha=step)
        fitted.add_(image, alpha=step)
    else:  # Cut short, the steps can raise the cost far above the background's. A multiple cannot.
        gain = float((fitted / error).dot(departure / error))
        best = gain / (_square(fitted / error) + float(dual.dot(fitted))) if gain > 0 else 0
        return Solution(best * dual, best * fitted, cost.deviations)
    return Solution(dual, fitted, cost.deviations)


def _start(cost: Cost, departure: Tensor, last: Solution | None) -> tuple[Tensor, Tensor]:
    """Nothing, or else the best multiple of a solution that was found with other errors."""
    if last is None or not last.dual.any():
        return torch.zeros_like(departure), torch.zeros_like(departure)
    fitted = last.fitted if last.deviations is cost.deviations else cost.covariance(last.dual)
    curvature = float(last.dual.dot(fitted + cost.error**2 * last.dual))
    scale = float(last.dual.dot(departure)) / curvature if curvature > 0 else 0
    return scale * last.dual, scale * fitted


def _square(vector: Tensor) -> float:
    return float(vector.dot(vector))
