"""The analysis of a static covariance, solved over the whole globe at once.

An ensemble of dozens cannot fit a hundred thousand observations. What it leaves is fitted with
B = U U' of full rank, which needs no localisation: the hybrid gain of Penny (2014).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from firstguess.observing.observed import Observed

_TOLERANCE = 1e-3  # on the cost's fall in ten iterations, as a share of the cost that is left


class SquareRoot(Protocol):
    """U: a linear map from white noise to perturbations (1, channel, lat, lon)."""

    def __call__(self, control: Tensor) -> Tensor: ...

    def adjoint(self, fields: Tensor) -> Tensor: ...


def static_increment(
    state: Tensor, root: SquareRoot, observed: Observed, iterations: int
) -> Tensor:
    """U v for the v that minimises |v|² + |(y - H(state) - H' U v) / error|²."""
    with torch.enable_grad():
        fields = state.detach().requires_grad_()
        equivalents = observed.operator(fields)[0] / observed.error
        # The derivative of an adjoint is the tangent-linear operator.
        dual = torch.zeros_like(equivalents, requires_grad=True)
        pulled = torch.autograd.grad(equivalents, fields, dual, create_graph=True)

    def tangent(control: Tensor) -> Tensor:
        return torch.autograd.grad(pulled, dual, root(control), retain_graph=True)[0]

    def adjoint(departure: Tensor) -> Tensor:
        return root.adjoint(*torch.autograd.grad(equivalents, fields, departure, retain_graph=True))

    departure = observed.value / observed.error - equivalents.detach()
    return root(ridge(tangent, adjoint, departure, iterations))


def ridge(
    forward: Callable[[Tensor], Tensor],
    adjoint: Callable[[Tensor], Tensor],
    target: Tensor,
    iterations: int,
) -> Tensor:
    """Minimise |v|² + |target - forward(v)|² by conjugate gradients, in least-squares form."""
    residual, direction = target.clone(), adjoint(target)
    solution, slope = torch.zeros_like(direction), direction.dot(direction)
    costs = [float(target.dot(target))]
    for _ in range(iterations):
        if not slope > 1e-12 * costs[0]:
            break
        image = forward(direction)
        step = float(slope / (image.dot(image) + direction.dot(direction)))
        solution.add_(direction, alpha=step)
        residual.sub_(image, alpha=step)
        costs.append(costs[-1] - step * float(slope))
        if len(costs) > 10 and costs[-11] - costs[-1] < _TOLERANCE * costs[-1]:
            break
        descent = adjoint(residual).sub_(solution)
        last, slope = slope, descent.dot(descent)
        direction = descent.add_(direction, alpha=float(slope / last))
    return solution
