"""Minimising |v|² + |(d - G v) / error|² over the whitened control vector v.

The minimum is v = Gᵀ λ, where (G Gᵀ + error²) λ = d. That dual system has one unknown for each
superob, which is far fewer than v has, and a good preconditioner.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from firstguess.analysis.terms import Term
from firstguess.core.sparse import Sparse


@dataclass(frozen=True)
class Tolerance:
    """Root mean squares over the superobs."""

    control: float  # of the whitened control's error
    fit: float = math.inf  # of the residual, in the superobs' errors


@dataclass(frozen=True)
class Cost:
    terms: Sequence[Term]
    deviation: Tensor  # (control,): G is the terms side by side, times this
    error: Tensor  # (superob,)
    root: Sparse  # of the preconditioner

    def split(self, control: Tensor) -> tuple[Tensor, ...]:
        return torch.split(control, [term.size for term in self.terms])

    def forward(self, control: Tensor) -> Tensor:
        """G v"""
        pairs = zip(self.terms, self.split(control * self.deviation), strict=True)
        return torch.stack([term(own) for term, own in pairs]).sum(0)

    def adjoint(self, dual: Tensor) -> Tensor:
        """Gᵀ λ"""
        control = torch.empty_like(self.deviation)
        for term, own in zip(self.terms, self.split(control), strict=True):
            term.adjoint(dual, own)
        return control.mul_(self.deviation)

    def covariance(self, dual: Tensor) -> Tensor:
        """G Gᵀ λ"""
        pairs = zip(self.terms, self.split(self.deviation), strict=True)
        return torch.stack([term.covariance(dual, own) for term, own in pairs]).sum(0)


@dataclass(frozen=True)
class Solution:
    """Arrays of shape (superob,)."""

    dual: Tensor  # λ
    fitted: Tensor  # G Gᵀ λ: the increment at the superobs

    @classmethod
    def start(cls, cost: Cost, departure: Tensor, last: Solution | None = None) -> Solution:
        """Nothing, or else the best multiple of a solution that was found with other errors."""
        if last is None or not last.dual.any():
            return cls(torch.zeros_like(departure), torch.zeros_like(departure))
        fitted = cost.covariance(last.dual)
        curvature = float(last.dual.dot(fitted + cost.error**2 * last.dual))
        scale = float(last.dual.dot(departure)) / curvature if curvature > 0 else 0
        return cls(scale * last.dual, scale * fitted)


def minimise(
    cost: Cost, departure: Tensor, start: Solution, iterations: int, tolerance: Tolerance
) -> Solution:
    """Conjugate gradients, for at most this many iterations."""
    dual, fitted, error = start.dual.clone(), start.fitted.clone(), cost.error
    direction, last = torch.zeros_like(dual), 1.0
    scale = min(len(dual), _square(departure / error))
    for _ in range(iterations):
        residual = (departure - fitted - error**2 * dual) / error
        whitened = cost.root @ residual
        slope = _square(whitened)
        if not (
            slope > tolerance.control**2 * scale or _square(residual) > tolerance.fit**2 * scale
        ):
            break
        direction = cost.root.transposed_times(whitened) / error + slope / last * direction
        image, last = cost.covariance(direction), slope
        step = slope / float(direction.dot(image + error**2 * direction))
        dual.add_(direction, alpha=step)
        fitted.add_(image, alpha=step)
    else:  # Cut short, the steps can raise the cost far above the background's. A multiple cannot.
        gain = float((fitted / error).dot(departure / error))
        best = gain / (_square(fitted / error) + float(dual.dot(fitted))) if gain > 0 else 0
        return Solution(best * dual, best * fitted)
    return Solution(dual, fitted)


def _square(vector: Tensor) -> float:
    return float(vector.dot(vector))
