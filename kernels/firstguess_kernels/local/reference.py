"""The local solves in plain torch, a column at a time. The package's docstrings define them."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor

from firstguess_kernels.local.geometry import Footprint, Neighbours
from firstguess_kernels.local.rational import RIDGE

# One step serves a report that would move the mean by less than this many standard deviations.
# The mean is then still exact, and the standard deviation within 3%.
WEAK = 0.5
TINY = 1e-30  # added to a variance, for members that agree


def regress(rows: Tensor, precision: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
    members, products = len(precision), []
    for index, weights in near.by_column():
        seen = rows[index]
        products.append((seen.T * weights[:, None]) @ seen[:, :members])
    gram, targets = torch.stack(products).tensor_split([members], -2)
    return solve(gram, targets, precision), gram.contiguous()


def solve(gram: Tensor, targets: Tensor, precision: Tensor) -> Tensor:
    """Weights (..., target, member), from Y′ W Y and D′ W Y."""
    normal = gram.clone()
    normal.diagonal(dim1=-2, dim2=-1).mul_(1 + RIDGE).add_(precision)
    # It is positive definite, and a check would wait for the GPU.
    weights: Tensor = torch.linalg.solve_ex(normal, targets.mT).result
    return weights.mT


def shifted_root(gram: Tensor, shift: Tensor) -> Tensor:
    eigenvalues, vectors = torch.linalg.eigh(gram)
    shrink = (1 + eigenvalues.clamp(min=0) / max(gram.shape[-1] - 1, 1)).rsqrt()
    return shifted(vectors * shrink[..., None, :] @ vectors.mT, shift)


def shifted(root: Tensor, shift: Tensor) -> Tensor:
    return root.add_((shift + 1 / root.shape[-1] - root.mean(-2))[..., None, :])


def diffuse(
    out: Tensor,
    anomalies: Tensor,
    innovation: Tensor,
    error: Tensor,
    mixture: Tensor,
    noise: Tensor,
    near: Neighbours,
) -> None:
    freedom, (widths, shares) = max(out.shape[-1] - 1, 1), mixture.T[..., None, None]
    for transform, (index, weights) in zip(out, near.by_column(), strict=True):
        reports = anomalies[index], innovation[index], error[index], weights.T[..., None]
        for anomaly, departure, sigma, taper in zip(*reports, strict=True):
            seen = transform @ anomaly  # (node, member)
            middle = seen.mean(-1, keepdim=True)
            size = ((seen - middle).square().sum(-1, keepdim=True) / freedom + TINY).sqrt()
            z, miss = (seen - middle) / size, departure - middle
            # Each Gaussian's error variance, and then its posterior of z: (Gaussian, node, 1).
            r = widths * sigma**2
            mean, variance = taper * size * miss / (r + taper * size**2), r / (r + taper * size**2)
            # The evidence is not tapered, or an outlier would pass for sound from afar.
            evidence = shares.log() - (miss**2 / (r + size**2) + (r + size**2).log()) / 2
            x, later = noise[0] * z, noise[1:, None, None] * (mean[0].abs() >= WEAK)
            for now, then in pairwise([noise[0], *later]):
                noisy = variance + now**2
                odds = evidence - ((x - mean) ** 2 / noisy + noisy.log()) / 2
                moved = mean + (x - mean) * ((variance + then**2) / noisy).sqrt()
                x = (odds.softmax(0) * moved).sum(0)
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
    for at_node, share in zip(footprint.interpolate(weights).unbind(1), shares, strict=True):
        change += share[:, None] * torch.einsum("pij,jcp->icp", at_node, anomalies)
    out[..., footprint.points] += change
