"""The two terms of a variational cost, each fused with what follows it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from firstguess_kernels.backend import implementation
from firstguess_kernels.stencil import Stencil


class ObservationCost:
    """½ Σ ((H x - y) / σ)² for each of a batch of states, differentiable once.

    `value` is (observation,), or (member, observation) to give each state its own perturbed ones.
    """

    def __init__(self, stencil: Stencil, value: Tensor, error: Tensor) -> None:
        if value.ndim > 2 or {value.shape[-1:], error.shape} != {(len(stencil),)}:
            raise ValueError(f"the stencil needs {len(stencil)} values and as many errors")
        if not (error > 0).all():
            raise ValueError("observation errors must be above zero")
        self.stencil = stencil
        # Both in the stencil's order, so that every evaluation reads them straight through.
        self.value = value.detach().float().reshape(math.prod(value.shape[:-1]), len(stencil))
        self.value = self.value[:, stencil.order].contiguous()
        self.inverse_error = 1 / error.detach().float()[stencil.order]

    def __call__(self, values: Tensor) -> Tensor:
        """Costs (member,) of states (member, channel, lat, lon)."""
        if len(self.value) not in (1, len(values)):
            raise ValueError(f"{len(self.value)} sets of observations for {len(values)} states")
        cost: Tensor = _Cost.apply(self.stencil.flatten(values), self)  # type: ignore[no-untyped-call]
        return cost


class _Cost(torch.autograd.Function):
    """The forward pass keeps one number an observation, and the adjoint spreads it."""

    @staticmethod
    def forward(ctx: Any, states: Tensor, term: ObservationCost) -> Any:
        ctx.kernels, ctx.stencil = implementation(__name__, states), term.stencil
        cost, sensitivity = ctx.kernels.cost(states, term)
        ctx.save_for_backward(sensitivity)
        return cost

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, scale: Tensor) -> Any:
        return ctx.kernels.spread(*ctx.saved_tensors, scale.contiguous(), ctx.stencil), None


class AdamStep(NamedTuple):
    """The constants of one update, with Adam's bias corrections folded in."""

    rate: float
    epsilon: float
    mean_gain: float  # 1 - β₁
    square_gain: float  # 1 - β₂


class BackgroundAdam:
    """Adam on ½ Σ precision (z - background)² plus a cost whose gradient the caller supplies.

    `latent` (member, ...) starts at the background. `precision`, the diagonal of B⁻¹, broadcasts
    against one member. The steps are those of `torch.optim.Adam` with its defaults.
    """

    def __init__(self, background: Tensor, precision: Tensor) -> None:
        self.latent = background.detach().float().clone(memory_format=torch.contiguous_format)
        self._background = self.latent.flatten(1).clone()
        self._precision = precision.detach().float().expand(background.shape[1:]).contiguous()
        self._moments = [torch.zeros_like(self._background) for _ in range(2)]
        self._steps = 0
        self.latent.requires_grad_()

    def step(self, gradient: Tensor, rate: float) -> Tensor:
        """Move `latent` in place. Returns the background term (member,) from before the move."""
        if gradient.shape != self.latent.shape:
            raise ValueError(f"the gradient needs the shape {tuple(self.latent.shape)}")
        self._steps += 1
        root = math.sqrt(1 - 0.999**self._steps)
        step = AdamStep(rate * root / (1 - 0.9**self._steps), 1e-8 * root, 1 - 0.9, 1 - 0.999)
        cost: Tensor = implementation(__name__, self.latent).adam(
            self.latent.detach().flatten(1),
            gradient.detach().float().flatten(1).contiguous(),
            self._background,
            self._precision.flatten(),
            *self._moments,
            step,
        )
        torch.autograd.graph.increment_version(self.latent)  # Kernels write behind autograd's back.
        return cost
