"""Errors made of a few patterns, each times a smooth random field of its own (Lorenc 2003).

The patterns are an ensemble's perturbations, or a decoder's. The fields' correlation is the
localisation, and the control is their noise, with a mode for each level and pattern.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.regrid import mend_poles, resample
from firstguess.core.state import State
from firstguess.covariance.lattice import Noise, Pyramid, lattice
from firstguess.covariance.modes import GROUND, SPACING, bump
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.sparse import aligned
from firstguess_kernels.synthesis import Mixing
from firstguess_kernels.transposing import transposed
from firstguess_obsproc.grid import Floats, Grid

# The shortest length in km, for weights on a grid of each spacing in degrees.
_SPACINGS = ((1250, 10), (625, 5), (312, 2.5), (156, 1.25), (78, 0.75), (39, 0.5), (0, 0.25))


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
        spacing = next(step for shortest, step in _SPACINGS if self.length_km >= shortest)
        finest = self.states.grid
        return Grid.regular(spacing) if finest.spacing < 0.6 * spacing else finest

    @cached_property
    def _heights(self) -> Floats:
        return np.log([channel.level or 1000 for channel in self.states.channels])

    @cached_property
    def _knots(self) -> Floats:
        """The heights at which the weights are held."""
        reach = GROUND - min(self._heights.min(), GROUND - 1e-3)
        return GROUND - np.linspace(reach, 0, int(np.ceil(1.5 * reach / self.depth)) + 1)

    @cached_property
    def pyramid(self) -> Pyramid:
        """From the control to weights (grid point, knot × pattern), with the patterns padded."""
        knots, step, count = self._knots, SPACING * self.depth, self.states.members
        profile = bump(knots[:, None] - np.arange(GROUND, knots[0] - step, -step), self.depth)
        profile /= np.linalg.norm(profile, axis=1, keepdims=True)
        # Linear interpolation takes this much from the weights' variance, on average.
        across = 111 * self.grid.spacing / self.length_km
        steps = np.array([across, across, np.ptp(knots[:2]) / self.depth])
        profile *= np.sqrt(self.share / np.prod(2 / 3 + np.exp(-0.5 * steps**2) / 3))
        nodes = lattice(self.length_km)
        plain = np.kron(nodes.gain * profile.T, np.eye(count, aligned(count)))
        weights = torch.tensor(plain).to(self.centre.values)
        mixing = Mixing(weights, torch.zeros_like(weights), 0)
        return Pyramid([nodes], [mixing], self.grid, np.arange(np.prod(self.grid.shape)))

    def deviation(self, weight: float) -> Noise:
        """Of the control, for this multiple of the variance."""
        return [self.centre.values.new_full(x.shape, weight**0.5) for x in self.pyramid.levels]

    @cached_property
    def variance(self) -> Tensor:
        """(1, channel, lat, lon)"""
        total, pattern = torch.zeros_like(self.centre.values), torch.empty_like(self.centre.values)
        for state in self.states.values:
            torch.sub(state, self.centre.values, out=pattern)
            total.addcmul_(pattern, pattern, value=self.share)
        return total

    def hats(self, height: Floats) -> csr_array:
        """Linear interpolation (height, knot)."""
        number = np.arange(len(self._knots))
        position = np.interp(height, self._knots, number)
        return csr_array((1 - np.abs(position[:, None] - number)).clip(min=0))

    def fields(self, controls: Sequence[Noise], weight: float) -> State:
        """An error for each control, on the patterns' grid."""
        states, count, deviation = self.states, self.states.members, self.deviation(weight)
        weights = states.values.new_empty(len(self._knots), count, len(controls), *self.grid.shape)
        for own, control in zip(weights.unbind(2), controls, strict=True):
            found = transposed(self.pyramid.forward(control, deviation))
            own.copy_(found.view(len(own), -1, *self.grid.shape)[:, :count])
        total = states.values.new_empty(len(controls), *states.values.shape[1:])
        heights, level = np.unique(self._heights, return_inverse=True)

        def fill(n: int, hat: Tensor) -> None:
            factors = resample(torch.tensordot(hat, weights, 1), self.grid, states.grid)
            channels = torch.tensor(np.flatnonzero(level == n), device=total.device)
            centre = self.centre.values[0, channels]
            own = centre.new_zeros(len(controls), *centre.shape)
            for state, factor in zip(states.values, factors[:, :, None], strict=True):
                own.addcmul_(state.index_select(0, channels).sub_(centre), factor)
            total[:, channels] = own

        hats = torch.tensor(self.hats(heights).toarray()).to(total)
        side_by_side(total, [partial(fill, *own) for own in enumerate(hats)])
        return mend_poles(states.with_values(total))
