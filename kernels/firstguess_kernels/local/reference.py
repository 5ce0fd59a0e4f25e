"""The local solves in plain torch, a column at a time. The package's docstrings define them."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess_kernels import links
from firstguess_kernels.local.geometry import Footprint, Neighbours
from firstguess_kernels.local.rational import RIDGE, schedule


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


def diffuse(
    equivalents: Tensor, value: Tensor, error: Tensor, link: str, near: Neighbours, steps: int
) -> Tensor:
    members = equivalents.shape[1]
    prior = max(members - 1, 1)
    identity = torch.eye(members).to(equivalents)
    transforms = []
    for column in range(near.shape[0]):
        index, weight = near.of(column)
        centre = equivalents[index].mean(1)
        y = equivalents[index].T - centre  # (member, entry)
        precision = (weight / error[index] ** 2)[:, None]  # (node, 1, entry)
        noisy = clean = identity.expand(len(weight), -1, -1)
        for pull, keep, take in schedule(members, steps).tolist():
            seen = centre + clean @ y
            slope = links.slope(link, seen).mean(1, keepdim=True)
            misfit = value[index] - links.apply(link, seen)
            gradient = (misfit * slope * precision) @ y.T + pull * (noisy - clean) - prior * clean
            hessian = (y * slope**2 * precision) @ y.T + (prior + pull) * identity
            clean = clean + torch.linalg.solve(hessian, gradient, left=False)
            noisy = keep * noisy + take * clean
        transforms.append(noisy)
    return torch.stack(transforms)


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
