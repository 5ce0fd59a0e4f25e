"""Errors made of a few patterns, each times a smooth random field of its own (Lorenc 2003).

The patterns are an ensemble's perturbations, or a decoder's. The fields' correlation is the
localisation, and the control is their noise (node, level, pattern).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.regrid import mend_poles, resample
from firstguess.core.state import State
from firstguess.covariance.lattice import carrier, grid_kernel
from firstguess.covariance.modes import GROUND, SPACING, bump
from firstguess_kernels.synthesis import Mixing, Synthesis, aligned
from firstguess_obsproc.grid import Floats, Grid


@dataclass(frozen=True, eq=False)
class Localised:
    """The patterns are `states` less `centre`. Their outer products are summed, times `share`."""

    states: State
    centre: State
    share: float
    length_km: float
    depth: float  # in ln p
    path: Sequence[tuple[State, State]] = ()  # the states and their centre on their way here

    @cached_property
    def grid(self) -> Grid:
        """Of the weights, which need not be smooth."""
        return carrier(3.2 * self.length_km, self.states.grid)

    @cached_property
    def _heights(self) -> Floats:
        return np.log([channel.level or 1000 for channel in self.states.channels])

    @cached_property
    def _knots(self) -> Floats:
        """The heights at which the weights are held."""
        reach = GROUND - min(self._heights.min(), GROUND - 1e-3)
        return GROUND - np.linspace(reach, 0, int(np.ceil(1.5 * reach / self.depth)) + 1)

    @cached_property
    def synthesis(self) -> Synthesis:
        """From the control to weights (grid point, knot × pattern), with the patterns padded."""
        knots, step, count = self._knots, SPACING * self.depth, self.states.members
        profile = bump(knots[:, None] - np.arange(GROUND, knots[0] - step, -step), self.depth)
        profile /= np.linalg.norm(profile, axis=1, keepdims=True)
        # Linear interpolation takes this much from the weights' variance, on average.
        across = 111 * self.grid.spacing / self.length_km
        steps = np.array([across, across, np.ptp(knots[:2]) / self.depth])
        profile *= np.sqrt(self.share / np.prod(2 / 3 + np.exp(-0.5 * steps**2) / 3))
        plain = torch.tensor(np.kron(profile.T, np.eye(count, aligned(count))))
        plain = plain.to(self.centre.values)
        mixing = Mixing(plain, torch.zeros_like(plain), plain.shape[1], 0)
        return grid_kernel(self.length_km, self.grid).synthesis(mixing)

    @cached_property
    def variance(self) -> Tensor:
        """(1, channel, lat, lon)"""
        total = torch.zeros_like(self.centre.values)
        for state in self.states.values:
            pattern = state - self.centre.values
            total.addcmul_(pattern, pattern, value=self.share)
        return total

    def hats(self, height: Floats) -> csr_array:
        """Linear interpolation (height, knot)."""
        number = np.arange(len(self._knots))
        position = np.interp(height, self._knots, number)
        return csr_array((1 - np.abs(position[:, None] - number)).clip(min=0))

    def weights(self, control: Tensor) -> Tensor:
        """(grid point, knot, pattern), with the patterns padded"""
        width = aligned(self.states.members)
        weights = control.new_zeros(math.prod(self.grid.shape), len(self._knots), width)
        self.synthesis.add(control.view(self.synthesis.shape), weights.flatten(1))
        return weights

    def fields(self, control: Tensor) -> Tensor:
        """The error (channel, lat, lon), on the patterns' grid."""
        states, centre = self.states, self.centre.values[0]
        weights = self.weights(control).permute(2, 1, 0)[: states.members].contiguous()
        hats = torch.tensor(self.hats(self._heights).toarray()).to(centre)
        total, (pattern, weight) = torch.zeros_like(centre), centre.new_empty(2, *centre.shape)
        for state, own in zip(states.values, weights.unflatten(2, self.grid.shape), strict=True):
            torch.mm(hats, resample(own, self.grid, states.grid).flatten(1), out=weight.flatten(1))
            total.addcmul_(torch.sub(state, centre, out=pattern), weight)
        return mend_poles(states.with_values(total[None])).values[0]
