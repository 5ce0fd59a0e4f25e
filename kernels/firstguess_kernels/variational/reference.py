"""Interpolation and the variational terms in plain torch. States are (member, grid value)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from firstguess_kernels.stencil import Stencil
from firstguess_kernels.variational import AdamStep, ObservationCost


def _gather(states: Tensor, stencil: Stencil) -> Tensor:
    index, weight = stencil.corners()
    return (states[:, index] * weight).sum(1)


def interpolate(states: Tensor, stencil: Stencil) -> Tensor:
    return _gather(states, stencil)[:, stencil.order.argsort()]


def adjoint(departures: Tensor, stencil: Stencil) -> Tensor:
    return spread(departures[:, stencil.order], departures.new_ones(len(departures)), stencil)


def cost(states: Tensor, term: ObservationCost) -> tuple[Tensor, Tensor]:
    """Each member's cost, and its derivative by each interpolated value, in the stencil's order."""
    residual = (_gather(states, term.stencil) - term.value) * term.inverse_error
    return (residual * residual / 2).sum(1), residual * term.inverse_error


def spread(sensitivity: Tensor, scale: Tensor, stencil: Stencil) -> Tensor:
    """The adjoint of values in the stencil's order, with a factor for each member."""
    index, weight = stencil.corners()
    shares = (scale[:, None] * sensitivity)[:, None] * weight
    states = sensitivity.new_zeros(len(sensitivity), math.prod(stencil.shape))
    return states.index_add_(1, index.flatten(), shares.flatten(1))


def adam(
    latent: Tensor,
    gradient: Tensor,
    background: Tensor,
    precision: Tensor,
    mean: Tensor,
    square: Tensor,
    step: AdamStep,
) -> Tensor:
    increment = latent - background
    gradient = gradient + precision * increment
    mean += step.mean_gain * (gradient - mean)
    square += step.square_gain * (gradient**2 - square)
    latent -= step.rate * mean / (torch.sqrt(square) + step.epsilon)
    return (precision * increment**2).sum(1) / 2
