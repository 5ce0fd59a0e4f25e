"""Minimising J = |v|² + |(d − G v) / error|² over the whitened control v.

The minimum is v = Gᵀ λ, where (G Gᵀ + error²) λ = d. That dual system has one unknown for each
superob, which is far fewer than v has, and a good preconditioner.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from firstguess.covariance.background import Controls
from firstguess.covariance.term import LinearMap, Product
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.sparse import Sparse

# The largest eigenvalue is found roughly, from below. Those under a share of it converge slowly.
_POWER_STEPS, _MARGIN, _CONDITION = 12, 1.15, 10
_STEPS_AHEAD, _TINY = 3, 1e-30
_RIDGE = 1e-6  # The steps are float32, and some nearly repeat others.


@dataclass(frozen=True)
class Tolerance:
    """Root mean squares over the superobs."""

    control: float  # of the whitened control's error
    fit: float = math.inf  # of the residual, in the superobs' errors


@dataclass(frozen=True)
class Cost:
    G: Mapping[str, LinearMap]  # side by side
    error: Tensor  # (superob,)
    preconditioner: Sparse  # its square root

    def forward(self, v: Controls) -> Tensor:
        """G v"""
        return reduce(Tensor.add_, (part.forward(v[name]) for name, part in self.G.items()))

    def adjoint(self, dual: Tensor) -> Controls:
        """Gᵀ λ"""
        return {name: part.adjoint(dual) for name, part in self.G.items()}

    def gram(self, dual: Tensor) -> Tensor:
        """G Gᵀ λ"""
        jobs = [partial(part.gram, dual) for part in self.G.values()]
        return reduce(Tensor.add_, side_by_side(dual, jobs))


@dataclass(frozen=True)
class Solution:
    """Two estimates of λ (superob,), which agree at convergence."""

    dual: Tensor  # the better for the residuals, error² λ
    best: Tensor  # the better for the increment: it gives the least J of all the steps taken


def minimise(
    cost: Cost, innovation: Tensor, start: Solution | None, iterations: int, tolerance: Tolerance
) -> Solution:
    """Conjugate gradients, for at most this many iterations."""
    error, variance = cost.error, cost.error.square()
    dual, residual = torch.zeros_like(innovation), innovation / error
    scale = residual.dot(residual).clamp(max=len(dual))
    directions, images = list[Tensor](), list[Tensor]()

    def step_along(direction: Tensor) -> None:
        image = cost.gram(direction)
        change = image.addcmul(variance, direction)
        length = direction.dot(residual * error) / direction.dot(change).clamp(min=_TINY)
        dual.addcmul_(direction, length)
        residual.addcmul_(change / error, -length)
        directions.append(direction)
        images.append(image)

    if start:  # It was found with other errors.
        step_along(start.dual)
    direction, last_slope = torch.zeros_like(dual), torch.ones_like(scale)
    going = torch.ones_like(scale, dtype=torch.bool)
    for step in range(1, iterations + 1):
        descent = cost.preconditioner.gram(residual)
        slope, misfit = descent.dot(residual), residual.dot(residual)
        going = (slope > tolerance.control**2 * scale) | (misfit > tolerance.fit**2 * scale)
        # A GPU is asked only now and then. Its steps after convergence have no length.
        if (going.is_cpu or step % _STEPS_AHEAD == 0) and not going:
            break
        direction = (slope / last_slope * direction).addcdiv_(descent, error).mul_(going)
        last_slope = slope.clamp(min=_TINY)
        step_along(direction)
    best = _best(directions, images, innovation, error)
    return Solution(best.where(going, dual), best)


def _best(directions: list[Tensor], images: list[Tensor], d: Tensor, error: Tensor) -> Tensor:
    """Dual steps do not lower J one by one, and can raise it far above the background's."""
    if not directions:
        return torch.zeros_like(d)
    P, W = torch.stack(directions).mul_(error).double(), torch.stack(images).div_(error).double()
    hessian, gradient = P.add(W) @ W.T, W @ (d / error).double()
    size = hessian.diagonal().clamp(min=1e-300).sqrt()
    hessian = (hessian + hessian.T) / (2 * size) / size[:, None]
    hessian.diagonal().add_(_RIDGE)
    amounts: Tensor = torch.linalg.solve_ex(hessian, gradient / size)[0] / size
    return (amounts @ P).float() / error


def rough_inverse(cost: Cost, products: int) -> Product:
    """Of G Gᵀ + error², by Chebyshev's iteration with so many products.

    Unlike conjugate gradients it is linear and symmetric, so another solve can be built on it.
    """
    error, variance = cost.error, cost.error.square()

    def preconditioned(residual: Tensor) -> Tensor:
        return cost.preconditioner.gram(residual / error) / error

    def times(dual: Tensor) -> Tensor:
        return cost.gram(dual).addcmul_(variance, dual)

    probe = torch.randn(len(error), generator=torch.Generator().manual_seed(0)).to(error) / error
    for _ in range(_POWER_STEPS):
        image = times(probe)
        following = preconditioned(image)
        largest = float(following.dot(image) / probe.dot(image))
        probe = following / largest
    top = _MARGIN * largest
    centre, radius = (top + top / _CONDITION) / 2, (top - top / _CONDITION) / 2

    def inverse(innovation: Tensor) -> Tensor:
        dual = step = preconditioned(innovation) / centre
        ρ = radius / centre
        for _ in range(products):
            last, ρ = ρ, 1 / (2 * centre / radius - ρ)
            step = ρ * last * step + 2 * ρ / radius * preconditioned(innovation - times(dual))
            dual = dual + step
        return dual

    return inverse
