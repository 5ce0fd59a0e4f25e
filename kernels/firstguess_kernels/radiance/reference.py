"""Radiative transfer in plain PyTorch, with derivatives from autograd."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor

from firstguess_kernels.radiance import Q_TERMS, T_REFERENCE, X_TERMS


def transfer(
    absorption: Tensor, cosmic: Tensor, starts: Tensor, edges: Tensor, curvature: Tensor,
    t: Tensor, q: Tensor, pressure: Tensor, skin: Tensor, stretch: Tensor, sine_squared: Tensor,
    emissivity: Tensor, value: Tensor, by_layer: Tensor, by_surface: Tensor,
) -> None:  # fmt: skip
    """Fills the last three. The last two hold `Sensitivity`, or are empty if it is not wanted."""
    jacobian = by_layer.numel() > 0
    for channel, (first, last) in enumerate(pairwise(starts.tolist())):
        e = emissivity[channel]
        inputs = [x.requires_grad_(jacobian) for x in (t, q, pressure, skin, stretch, e)]
        with torch.set_grad_enabled(jacobian):
            cut = torch.where(pressure > edges[:, None], edges[:, None], pressure)
            path = cut.diff(dim=0) / (1 - curvature[:, None] * sine_squared).sqrt()
            x = T_REFERENCE / t - 1
            powers = torch.stack([q**i * x**j for i in range(Q_TERMS) for j in range(X_TERMS)])
            depth = path * torch.einsum("flp,plr->flr", absorption[first:last].flatten(2), powers)

            to_bottom, total = depth.cumsum(1), depth.sum(1)
            opacity = -torch.expm1(-depth)
            weight = opacity * (depth - to_bottom).exp()
            up = (t * weight).sum(1)
            down = (t * opacity * (to_bottom - total[:, None]).exp()).sum(1)
            clear, slanted = (-total).exp(), (-stretch * total).exp()
            sky = down * (1 - slanted) / (1 - clear) + cosmic[first:last, None] * slanted
            brightness = (up + clear * (e * skin + (1 - e) * sky)).mean(0)
        value[channel] = brightness.detach()
        if jacobian:
            by_t, by_q, *others = torch.autograd.grad(brightness, inputs, torch.ones_like(e))
            by_layer[:, channel] = torch.stack([by_t, by_q, weight.detach().mean(0)])
            by_surface[:, channel] = torch.stack([*others, clear.detach().mean(0)])
