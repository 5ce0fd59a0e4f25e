"""The smooth random fields that localise a set of patterns. Their correlation is the taper."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from scipy.sparse import csr_array

from firstguess.covariance.lattice import Pyramid, lattice
from firstguess.covariance.modes import GROUND, SPACING, bump
from firstguess_kernels.sparse import aligned
from firstguess_kernels.synthesis import Mixing
from firstguess_kernels.transfers import uploaded
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import KM_PER_DEGREE, Floats, Grid

# The shortest length in km, for weights on a grid of each spacing in degrees.
_SPACINGS = ((1250, 10), (625, 5), (312, 2.5), (156, 1.25), (78, 0.75), (39, 0.5), (0, 0.25))


class Weights:
    """One field for each of `count` patterns, of unit variance, held at a few heights: *knots*."""

    def __init__(
        self,
        grid: Grid,
        channels: Channels,
        count: int,
        length_km: float,
        depth: float,
        device: torch.device,
    ) -> None:
        """`grid` and `channels` are the patterns', and `depth` is in ln p."""
        spacing = next(step for shortest, step in _SPACINGS if length_km >= shortest)
        self.grid = Grid.regular(spacing) if grid.spacing < 0.6 * spacing else grid
        heights = np.log([channel.level or 1000 for channel in channels])
        reach = GROUND - min(heights.min(), GROUND - 1e-3)
        self.knots = GROUND - np.linspace(reach, 0, int(np.ceil(1.5 * reach / depth)) + 1)
        centres = np.arange(GROUND, self.knots[0] - SPACING * depth, -SPACING * depth)
        bumps = bump(self.knots[:, None] - centres, depth)
        self._profile = bumps / np.linalg.norm(bumps, axis=1, keepdims=True)  # (knot, bump)

        # Bilinear interpolation takes this much from the weights' deviation, on average.
        left = 2 / 3 + np.exp(-0.5 * (KM_PER_DEGREE * self.grid.spacing / length_km) ** 2) / 3
        nodes, like = lattice(length_km), torch.empty(0, dtype=torch.float32, device=device)
        mixing = np.kron(nodes.gain / left * self._profile.T, np.eye(count, aligned(count)))
        plain, turning = uploaded(like, mixing, 0 * mixing)
        points = np.arange(np.prod(self.grid.shape))
        # From the control to (grid point, knot × pattern), with the patterns padded.
        self.pyramid = Pyramid([nodes], [Mixing(plain, turning, 0)], self.grid, points)

        heights, level = np.unique(heights, return_inverse=True)
        members = (np.flatnonzero(level == n) for n in range(len(heights)))
        hats, *indices = uploaded(like, self.hats(heights).toarray(), *members)
        self.levels = list(zip(hats, indices, strict=True))  # each one's (knot,), and its channels

    def hats(self, height: Floats) -> csr_array:
        """Linear interpolation (height, knot), scaled so that it loses no variance."""
        number = np.arange(len(self.knots))
        position = np.interp(height, self.knots, number)
        hats = (1 - np.abs(position[:, None] - number)).clip(min=0)
        return csr_array(hats / np.linalg.norm(hats @ self._profile, axis=1, keepdims=True))


weights_for = lru_cache(maxsize=4)(Weights)
