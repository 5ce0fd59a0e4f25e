"""Ensemble-space solves for many small domains at once.

Results have the leading shape (column, node). A transform T (..., N, N) makes member i the prior
mean plus Σ T[i, j] × anomaly j. W stands for a domain's localisation weights.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from firstguess_kernels.backend import implementation
from firstguess_kernels.local.geometry import Footprint, Neighbours
from firstguess_kernels.transfers import constant

__all__ = ["Footprint", "Neighbours", "add_increments", "diffuse", "regress", "shifted_root"]


def regress(rows: Tensor, precision: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
    """Ridge regression in every domain: (Y' W Y + diag(precision))⁻¹ Y' W D.

    `rows` is [Y | D], (observation, member + target), and `precision` is (member,). Returns the
    weights (..., target, member), and Y' W Y.
    """
    if len(precision) >= rows.shape[1]:
        raise ValueError("rows need a column for each member, and then a target")
    kernel = implementation(__name__, rows).regress
    result: tuple[Tensor, Tensor] = kernel(rows.contiguous(), precision, near)
    return result


def shifted_root(gram: Tensor, shift: Tensor) -> Tensor:
    """The LETKF's transform (I + G / (N − 1))^(-1/2), of Gram matrices G (..., N, N).

    It is made to move the members' mean by the weights `shift` (..., N) exactly, and may take the
    Gram matrices' memory.
    """
    kernel = implementation(__name__, gram).shifted_root
    transform: Tensor = kernel(gram.contiguous(), shift.contiguous())
    return transform


def diffuse(
    equivalents: Tensor,
    value: Tensor,
    error: Tensor,
    near: Neighbours,
    steps: int,
    mixture: Sequence[tuple[float, float]] = ((1, 1),),
    start: Tensor | None = None,
) -> Tensor:
    """The calibrated score filter's transform, for observations value = H x + error × noise.

    `equivalents` (observation, member) is H x. The noise is a `mixture` of Gaussians, each given
    as (variance, share), from the narrowest to the widest. `start` is a transform to go on from.

    A domain takes its observations in turn. Each tells only of its own H x, so the reverse
    diffusion has one dimension, and the rest of a member follows by regression. The members' H x
    start as its noise. The posterior is a mixture too, so every step has an exact score.
    """
    if steps < 2:
        raise ValueError("a reverse diffusion needs two steps or more")
    members, centre = equivalents.shape[1], equivalents.mean(1)
    out = torch.empty(*near.shape, members, members, device=value.device)
    out.copy_(torch.eye(members, device=out.device) if start is None else start)
    # The noise's standard deviations, in those of the prior. The first stands for infinity.
    noise = (1e4, *np.geomspace(16, 0.2, steps - 1), 0)
    anomalies, innovation = equivalents - centre[:, None], value - centre
    reports = (x.to(out).contiguous() for x in (anomalies, innovation, error))
    tables = (constant(np.array(table, float), out) for table in (mixture, noise))
    implementation(__name__, out).diffuse(out, *reports, *tables, near)
    return out


def add_increments(
    out: Tensor,
    members: Tensor,
    mean: Tensor,
    weights: Tensor,
    footprint: Footprint,
    shares: Tensor,
) -> None:
    """Add to `out` the members' anomalies times some columns' interpolated weights.

    `out` and `members` are contiguous (member, channel, point), `mean` is (channel, point) and
    `weights` (column, node, N, N). `shares` (node, channel) interpolates in the vertical.
    """
    kernel = implementation(__name__, out).add_increments
    kernel(out, members, mean, weights.contiguous(), footprint, shares)
