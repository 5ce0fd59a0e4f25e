"""A profile of refractivity at a point, and its Abel integral, in plain torch.

Between two levels ln N is a cubic in y, whose slope at each level is that of the parabola through
the level and its neighbours. With straight lines, the slope would jump at each level, and a ray
that touches one would have an infinite derivative.
"""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess_kernels.occultation import NODES, WEIGHTS
from firstguess_kernels.transfers import constant


def profile(y: Tensor, log: Tensor, impact: Tensor | None, jacobian: bool) -> tuple[Tensor, Tensor]:
    """A value for each ray, and its derivatives (2, ray, level) by `y` and `log`, if asked for.

    `log` is ln N at `y` (ray, level), which rises. With impact parameters (ray,), y is the
    refractive radius less that, and the value is the bending angle. Without, it is N at y = 0.
    """
    with torch.inference_mode(False), torch.set_grad_enabled(jacobian):
        y, log = y.clone().requires_grad_(), log.clone().requires_grad_()
        value = _at_zero(y, log) if impact is None else _bending(y, log, impact.clone())
        if not jacobian:
            return value, y.new_empty(2, 0, 0)
        return value.detach(), torch.stack(torch.autograd.grad(value.sum(), (y, log)))


def _cubic(y: Tensor, log: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """ln N and its slope at the points (ray, layer, node) of each layer."""
    width = y.diff()
    mean = log.diff() / width
    inner = width[:, 1:] * mean[:, :-1] + width[:, :-1] * mean[:, 1:]
    slope = torch.cat([mean[:, :1], inner / (width[:, 1:] + width[:, :-1]), mean[:, -1:]], 1)
    y, log, width, mean, low, high = (
        x[..., None] for x in (y[:, :-1], log[:, :-1], width, mean, slope[:, :-1], slope[:, 1:])
    )
    s = (at - y) / width
    second, third = 3 * mean - 2 * low - high, low + high - 2 * mean
    value = log + width * s * (low + s * (second + s * third))
    return value, low + s * (2 * second + 3 * s * third)


def _bending(y: Tensor, log: Tensor, impact: Tensor) -> Tensor:
    # In √y the integrand is smooth. It is continuous too, so moving the limits changes nothing.
    limits = y.detach().clamp(min=0).sqrt()[..., None]
    span = limits.diff(dim=1)
    nodes, weights = constant((NODES, WEIGHTS), y).unbind()
    at = (limits[:, :-1] + span * nodes) ** 2
    at = torch.minimum(at, y.detach()[:, 1:, None])  # for layers beneath the ray, whose span is 0
    value, slope = _cubic(y, log, at)
    excess, a = 1e-6 * value.exp(), impact[:, None, None]
    terms = -4 * a * slope * excess / (1 + excess) / (2 * a + at).sqrt()
    return (terms * span * weights).sum((1, 2))


def _at_zero(y: Tensor, log: Tensor) -> Tensor:
    at = torch.zeros_like(y[:, 1:]).clamp(y.detach()[:, :-1], y.detach()[:, 1:])
    layer = (y[:, 1:-1] <= 0).sum(1, keepdim=True)
    return _cubic(y, log, at[..., None])[0][..., 0].gather(1, layer)[:, 0].exp()
