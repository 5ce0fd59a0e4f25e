"""The calibrated score filter for any differentiable operator.

Where the operator is linear the reverse diffusion has a closed form, the ETKF's square root. So
each step linearises the operator over the last denoised members, and takes that closed form from
the background again.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]

# How far each step may move the linearisation, in background deviations. It falls with the
# diffusion's noise, because Newton's method alone could diverge.
_TRUST = (4, 2, 1, 0.5)
_PAIRS = 3  # of opposite points, over which the slope is averaged
_NUDGE = 1 / 32  # of a member's departure, for a slope by finite differences
_STRAIGHT = 0.01  # of an observation's error: a bend that is too small to matter
_SETTLED = 0.25  # of the analysis' deviation: a change that ends the steps


def relinearised(members: Tensor, observe: Function, error: Tensor, kalman: Function) -> Tensor:
    """`kalman` gives the analysis of `members` (member, component) from their equivalents."""
    equivalents = observe(members)
    analysis = kalman(equivalents)
    bend = observe(members.lerp(analysis, 0.5)) - equivalents.lerp(observe(analysis), 0.5)
    rounding = 4 * torch.finfo(members.dtype).eps * equivalents.abs()
    if (bend.abs() <= rounding.add_(error, alpha=_STRAIGHT)).all():
        return analysis

    centre, mean = members.mean(0), analysis.mean(0)
    deviation = _deviation(members - centre)
    for trust in _TRUST:
        centre = mean.clamp(centre - trust * deviation, centre + trust * deviation)
        analysis = kalman(_linearised(observe, members, centre, analysis - mean))
        mean = analysis.mean(0)
        if ((mean - centre).abs() <= _SETTLED * _deviation(analysis - mean)).all():
            break
    return analysis


def _linearised(observe: Function, members: Tensor, centre: Tensor, anomalies: Tensor) -> Tensor:
    """The members' equivalents, by the operator's mean tangent over an ensemble about `centre`."""
    nudges = _NUDGE * (torch.cat([centre[None], members]) - centre)
    ahead, behind = (
        torch.stack([observe(centre + sign * (x + nudges)) for x in anomalies[:_PAIRS]]).mean(0)
        for sign in (1, -1)
    )
    change = (ahead - behind) / (2 * _NUDGE)
    return (ahead[0] + behind[0]) / 2 + (change[1:] - change[0])


def _deviation(anomalies: Tensor) -> Tensor:
    return anomalies.square().mean(0).sqrt()
