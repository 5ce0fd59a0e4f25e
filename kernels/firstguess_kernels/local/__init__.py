"""Ensemble-space solves for many small domains at once.

Results have the leading shape (column, node). A transform T (..., N, N) makes member i the prior
mean plus Σ T[i, j] × anomaly j. W stands for a domain's localisation weights.
"""

from __future__ import annotations

from torch import Tensor

from firstguess_kernels.backend import implementation
from firstguess_kernels.local.geometry import Footprint, Neighbours

__all__ = ["Footprint", "Neighbours", "add_increments", "diffuse", "regress", "square_root"]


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


def square_root(gram: Tensor) -> Tensor:
    """The LETKF's transform (I + G / (N − 1))^(-1/2), of Gram matrices G (..., N, N)."""
    transform: Tensor = implementation(__name__, gram).square_root(gram.contiguous())
    return transform


def diffuse(
    equivalents: Tensor, value: Tensor, error: Tensor, link: str, near: Neighbours, steps: int
) -> Tensor:
    """The calibrated score filter's transform, for observations value = link(H x) + error × noise.

    `equivalents` (observation, member) is H x. Each member starts as the noise of a reverse
    diffusion. Every step denoises it under the Gaussian prior and the observations, by one
    Gauss-Newton step with the link's slope averaged over the members, and then takes noise away.
    """
    if steps < 2:
        raise ValueError("a reverse diffusion needs two steps or more")
    tensors = (tensor.float().contiguous() for tensor in (equivalents, value, error))
    transform: Tensor = implementation(__name__, value).diffuse(*tensors, link, near, steps)
    return transform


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
