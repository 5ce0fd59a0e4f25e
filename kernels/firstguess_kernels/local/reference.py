"""The local solves in plain torch, a column at a time. The package's docstrings define them."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from firstguess_kernels import links
from firstguess_kernels.local.geometry import Footprint, Neighbours
from firstguess_kernels.local.rational import RIDGE

# A step moves a linearisation by at most this share of the noise. Newton's method could diverge.
TRUST = 0.25
# With a straight link, one step serves a report that would move the mean by less than this many
# deviations. The mean is then still exact, and the deviation within 3%.
WEAK = 0.5
TINY = 1e-30  # added to a variance, for members that agree


def regress(rows: Tensor, precision: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
    members, weights, grams = len(precision), [], []
    for column in range(near.shape[0]):
        index, weight = near.of(column)
        local = rows[index]
        gram = (local.T * weight[:, None]) @ local  # (node, width, width)
        weights.append(solve(gram, precision))
        grams.append(gram[:, :members, :members].clone())
    return torch.stack(weights), torch.stack(grams)


def solve(gram: Tensor, precision: Tensor) -> Tensor:
    """Weights (..., target, member) from the Gram matrices of members and targets."""
    k = len(precision)
    normal = gram[..., :k, :k].clone()
    normal.diagonal(dim1=-2, dim2=-1).mul_(1 + RIDGE).add_(precision)
    weights: Tensor = torch.linalg.solve(normal, gram[..., :k, k:])
    return weights.mT


def square_root(gram: Tensor) -> Tensor:
    eigenvalues, vectors = torch.linalg.eigh(gram)
    shrink = (1 + eigenvalues.clamp(min=0) / max(gram.shape[-1] - 1, 1)).rsqrt()
    return torch.matmul(vectors * shrink[..., None, :], vectors.mT)


def shifted_root(gram: Tensor, shift: Tensor, root: Callable[..., Tensor] = square_root) -> Tensor:
    transform = root(gram)
    return transform.add_((shift + 1 / gram.shape[-1] - transform.mean(-2))[..., None, :])


def diffuse(
    out: Tensor,
    anomalies: Tensor,
    centre: Tensor,
    value: Tensor,
    error: Tensor,
    mixture: Tensor,
    noise: Tensor,
    link: str,
    near: Neighbours,
) -> None:
    freedom, (widths, shares) = max(out.shape[-1] - 1, 1), mixture.T[..., None, None]
    for column, transform in enumerate(out):
        index, weights = near.of(column)
        for row, taper in zip(index, weights.T[..., None], strict=True):
            seen = transform @ anomalies[row]  # (node, member)
            middle = seen.mean(-1, keepdim=True)
            size = ((seen - middle).square().sum(-1, keepdim=True) / freedom + TINY).sqrt()
            z, own = (seen - middle) / size, widths * error[row] ** 2  # (Gaussian, 1, 1)
            x, at, variance = noise[0] * z, 0 * own, 1 + 0 * own
            shift = taper * size * (value[row] - centre[row] - middle) / (own[0] + taper * size**2)
            later = noise[1:, None, None] * ((shift.abs() >= WEAK) | (link != "identity"))
            for now, then in pairwise([noise[0], *later]):
                points = centre[row] + middle + size * (at + variance.sqrt() * z)
                slopes, misfits = links.slope(link, points), value[row] - links.apply(link, points)
                slope = slopes.mean(-1, keepdim=True)
                # Weighing by each point's own slope leads to the posterior's mean, not its mode.
                miss = (slopes * misfits).mean(-1, keepdim=True) / slope + slope * size * at
                slope = slope * size
                variance = own / (own + taper * slope**2)
                mean = variance * taper * slope * miss / own
                at = at + (mean - at).clamp(-TRUST * then, TRUST * then)
                # The evidence is not tapered, or an outlier would pass for sound from afar.
                expected, noisy = own + slope**2, variance + now**2
                surprise = miss**2 / expected + (x - mean) ** 2 / noisy + (expected * noisy).log()
                moved = mean + (x - mean) * ((variance + then**2) / noisy).sqrt()
                x = ((shares.log() - surprise / 2).softmax(0) * moved).sum(0)
            transform += (x - z)[..., None] * (z[:, None] @ transform) / freedom


def add_increments(
    out: Tensor,
    members: Tensor,
    mean: Tensor,
    weights: Tensor,
    footprint: Footprint,
    shares: Tensor,
) -> None:
    anomalies = members[..., footprint.points] - mean[:, footprint.points]
    change = torch.zeros_like(anomalies)
    for own, share in zip(footprint.interpolate(weights).unbind(1), shares, strict=True):
        change += share[:, None] * torch.einsum("pij,jcp->icp", own, anomalies)
    out[..., footprint.points] += change
