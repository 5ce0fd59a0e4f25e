"""Regress each observation on a few others, for a preconditioner.

The covariance is a sum of Gaussians in distance, each half as long as the last. At each length
there are two fields. An observation sees a field's value or its slope in some direction.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from firstguess_kernels.backend import Array, implementation
from firstguess_kernels.sparse import Sparse, aligned
from firstguess_kernels.transfers import moved

SIGHT, NOISE, PROFILE, PLACE, SHARED = 3, 11, 12, 13, 17  # where they begin in a packed site
LARGEST_SET = 32


class Sites(NamedTuple):
    """Observations in units of their own errors."""

    position: Array  # (site, 3), in the first length
    sight: Array  # (site, field, 4): the weight of the value, and of the slope along each axis
    kind: Array  # (site,), in `covariances`
    covariances: Array  # (kind, kind, length, field)
    noise: Array  # (site,): the variance that it shares with no other
    profile: Array  # (site,): the sites of one profile share errors as well
    shared: Array  # (site, part, 2): each such error's deviation, and the height in its depths
    patterns: Array  # (site, pattern): errors that are each times a smooth field of unit variance
    place: Array  # (site, 4): the position and the height, in those fields' length and depth


class Packed(NamedTuple):
    """Sites as the kernels read them. One more, which sees nothing, fills the gaps in a set."""

    sites: torch.Tensor  # (site + 1, whole registers)
    kind: torch.Tensor  # (site + 1,) int64
    covariances: torch.Tensor  # (kind, kind, whole registers)
    lengths: int
    patterns: int  # where they begin in a site
    end: int  # and where they end


def inverse_root(sites: Sites, sets: Sparse) -> Sparse:
    """For each row's set of sites, the last row of its covariance's inverse Cholesky factor."""
    sizes = sets.starts.diff()
    if sets.columns != len(sites.kind) or ((sizes < 1) | (sizes > LARGEST_SET)).any():
        raise ValueError(f"each set needs from 1 to {LARGEST_SET} of the sites")
    parts = [sites.position, sites.sight, sites.noise, sites.profile, sites.place]
    parts = [
        part.reshape(len(part), part[0].size) for part in (*parts, sites.shared, sites.patterns)
    ]
    end = sum(part.shape[1] for part in parts)
    rows = torch.zeros(sets.columns + 1, aligned(end))
    np.concatenate(parts, 1, out=rows.numpy()[:-1, :end])
    rows[-1, NOISE] = 1
    kinds, _, lengths, _ = sites.covariances.shape
    table = torch.zeros(kinds, kinds, aligned(2 * lengths))
    table.numpy()[..., : 2 * lengths] = sites.covariances.reshape(kinds, kinds, -1)
    weights = torch.empty_like(sets.weights)
    tensors = (rows, torch.from_numpy(np.append(sites.kind, 0)), table)
    rows, kind, table = moved(tensors, weights.device)
    packed = Packed(rows, kind, table, lengths, end - parts[-1].shape[1], end)
    implementation(__name__, weights).inverse_root(packed, sets, weights)
    return replace(sets, weights=weights)
