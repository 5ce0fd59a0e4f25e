"""Terms made of a few patterns, each times a smooth random field of its own (Lorenc 2003).

The patterns are an ensemble's perturbations, or a decoder's. The fields' correlation is the
localisation, and the control is their noise, with a mode for each level and pattern.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional as F

from firstguess.core.regrid import mend_poles, resample, resample_adjoint
from firstguess.core.sparse import bilinear, row_products
from firstguess.covariance.lattice import Pyramid, lattice, signs
from firstguess.covariance.modes import GROUND, SPACING, bump
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.term import Approximation, Control, Covariance, LinearMap, Patterns, Root
from firstguess.covariance.tuning import Tuner
from firstguess.observing.operator import Jacobian, Trajectory
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.sparse import Sparse, aligned
from firstguess_kernels.synthesis import Mixing
from firstguess_kernels.transposing import transposed
from firstguess_obsproc.grid import KM_PER_DEGREE, Floats, Grid

# The shortest length in km, for weights on a grid of each spacing in degrees.
_SPACINGS = ((1250, 10), (625, 5), (312, 2.5), (156, 1.25), (78, 0.75), (39, 0.5), (0, 0.25))


_UNAPPROXIMATED = 0.02  # share of their variance that an approximation is taken to miss
_ODDS_LIMIT = 2.5


@dataclass(eq=False)
class Localised(Covariance):
    """The patterns are `path` less `centres`. Their outer products are summed, times `share`."""

    name: str
    path: Trajectory  # up to the analysis time
    centres: Trajectory
    share: float
    length_km: float
    depth: float  # in ln p
    first_weight: float = 1.0

    def __post_init__(self) -> None:
        self.states, self.mean = self.path[-1], self.centres[-1]

    def __reduce__(self) -> tuple[Any, ...]:
        """A cluster's worker makes its own pyramid."""
        return type(self), tuple(getattr(self, part.name) for part in fields(self))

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
    def _profile(self) -> Floats:
        """(knot, bump): times white noise, weights of unit variance."""
        knots, step = self._knots, SPACING * self.depth
        profile = bump(knots[:, None] - np.arange(GROUND, knots[0] - step, -step), self.depth)
        return np.asarray(profile / np.linalg.norm(profile, axis=1, keepdims=True))

    @cached_property
    def pyramid(self) -> Pyramid:
        """From the control to weights (grid point, knot × pattern), with the patterns padded."""
        across, count = KM_PER_DEGREE * self.grid.spacing / self.length_km, self.states.members
        # Bilinear interpolation takes this much from the weights' deviation, on average.
        profile = self._profile * self.share**0.5 / (2 / 3 + np.exp(-0.5 * across**2) / 3)
        nodes = lattice(self.length_km)
        plain = np.kron(nodes.gain * profile.T, np.eye(count, aligned(count)))
        weights = torch.tensor(plain).to(self.mean.values)
        mixing = Mixing(weights, torch.zeros_like(weights), 0)
        return Pyramid([nodes], [mixing], self.grid, np.arange(np.prod(self.grid.shape)))

    def hats(self, height: Floats) -> csr_array:
        """Linear interpolation (height, knot), scaled so that it loses no variance."""
        number = np.arange(len(self._knots))
        position = np.interp(height, self._knots, number)
        hats = (1 - np.abs(position[:, None] - number)).clip(min=0)
        return csr_array(hats / np.linalg.norm(hats @ self._profile, axis=1, keepdims=True))

    def std(self, θ: Statistics) -> Control:
        """Of the control."""
        size = self.weight(θ) ** 0.5
        return [self.mean.values.new_full(level.shape, size) for level in self.pyramid.levels]

    def noise(self, *randoms: np.random.Generator) -> Control:
        return signs([level.shape for level in self.pyramid.levels], self.mean.values, *randoms)

    def increments(self, controls: Sequence[Control], θ: Statistics) -> Tensor:
        states, count, std = self.states, self.states.members, self.std(θ)
        weights = states.values.new_empty(len(self._knots), count, len(controls), *self.grid.shape)
        for room, control in zip(weights.unbind(2), controls, strict=True):
            padded = transposed(self.pyramid.forward(control, std))
            room.copy_(padded.view(len(room), -1, *self.grid.shape)[:, :count])
        total = states.values.new_empty(len(controls), *states.values.shape[1:])

        def fill(hat: Tensor, channels: Tensor) -> None:
            factors = resample(torch.tensordot(hat, weights, 1), self.grid, states.grid)
            centre = self.mean.values[0, channels]
            level = centre.new_zeros(len(controls), *centre.shape)
            for state, factor in zip(states.values, factors[:, :, None], strict=True):
                level.addcmul_(state.index_select(0, channels).sub_(centre), factor)
            total[:, channels] = level

        side_by_side(total, [partial(fill, *level) for level in self._levels])
        return mend_poles(states.with_values(total)).values

    def adjoint(self, gradient: Tensor, θ: Statistics) -> Control:
        states, errors = self.states, self.pyramid.errors().zero_()
        gradient = mend_poles(self.mean.with_values(gradient[None].clone())).values[0]
        weights = errors.view(len(errors), len(self._knots), -1)[..., : states.members]
        for hat, channels in self._levels:
            patterns = states.values[:, channels] - self.mean.values[:, channels]
            factors = resample_adjoint(
                (patterns * gradient[channels]).sum(1), self.grid, states.grid
            )
            weights += hat[:, None] * factors.flatten(1).T[:, None]
        return self.pyramid.adjoint(errors, self.std(θ))

    def variance(self, θ: Statistics) -> Tensor:
        return self.weight(θ) * self._squares

    def seen_by(self, H: Jacobian) -> Root:
        return LocalisedRoot(self, H)

    @cached_property
    def _levels(self) -> list[tuple[Tensor, Tensor]]:
        """For each height, its weight (knot,) and its channels."""
        heights, level = np.unique(self._heights, return_inverse=True)
        hats = torch.tensor(self.hats(heights).toarray()).to(self.mean.values)
        channels = (torch.tensor(np.flatnonzero(level == n)) for n in range(len(hats)))
        return [(hat, index.to(hats.device)) for hat, index in zip(hats, channels, strict=True)]

    @cached_property
    def _squares(self) -> Tensor:
        centre = self.mean.values[0]
        total, pattern = torch.zeros_like(centre), torch.empty_like(centre)
        for state in self.states.values:
            torch.sub(state, centre, out=pattern)
            total.addcmul_(pattern, pattern, value=self.share)
        return total


class LocalisedRoot(Root):
    """The patterns enter it by the whole operator, each superob at its own time."""

    term: Localised

    def __init__(self, term: Localised, H: Jacobian) -> None:
        super().__init__(term, H)
        table, count = H.H.table, term.states.members
        corners = bilinear(term.grid, table.lat, table.lon)
        self._sampling = Sparse.of(row_products(corners, term.hats(H.H.log_pressure)))
        equivalents = H.H(term.path, less=term.centres).nan_to_num_(0, 0, 0)
        self._equivalents = transposed(F.pad(equivalents, (0, 0, 0, aligned(count) - count)))

    def at(self, θ: Statistics) -> LinearMap:
        pyramid, sampling, std = self.term.pyramid, self._sampling, self.term.std(θ)

        def sampled(weights: Tensor) -> Tensor:
            return sampling.dots(weights.view(sampling.columns, -1), self._equivalents)

        def scattered(dual: Tensor) -> Tensor:
            weights = pyramid.errors()
            sampling.outer(dual, self._equivalents, weights.view(sampling.columns, -1))
            return weights

        return LinearMap(
            lambda control: sampled(pyramid.forward(control, std)),
            lambda dual: pyramid.adjoint(scattered(dual), std),
            lambda dual: sampled(pyramid.covariance(scattered(dual), std)),
        )

    def approximation(self, θ: Statistics) -> Approximation:
        term = self.term
        values = (term.share * term.weight(θ)) ** 0.5 * self._equivalents[:, : term.states.members]
        patterns = Patterns(values.cpu().numpy(), term.length_km, term.depth)
        return Approximation(self._unapproximated(θ), patterns=patterns)

    def _unapproximated(self, θ: Statistics) -> Floats:
        size = _UNAPPROXIMATED * self.term.share * self.term.weight(θ)
        return np.asarray(size * self._equivalents.norm(dim=1).square_().cpu().numpy())


class Ensemble(Localised):
    """The error that the forecast inherited. The static term has a smoothed copy of it."""

    @classmethod
    def of(cls, path: Trajectory, length_km: float, depth: float) -> Ensemble:
        centres = [members.mean() for members in path]
        return cls("ensemble", path, centres, 1 / (path[-1].members - 1), length_km, depth)

    def weight(self, θ: Statistics) -> float:
        return θ.ensemble_weight

    def model_error(self) -> None:
        return None

    def seen_by(self, H: Jacobian) -> Root:
        return _EnsembleRoot(self, H)


class _EnsembleRoot(LocalisedRoot):
    def approximation(self, θ: Statistics) -> Approximation:
        """The smoothed copy stands in for the rest."""
        return Approximation(self._unapproximated(θ))

    def tuned(self, θ: Statistics, real: Control, simulated: Control, tuner: Tuner) -> Statistics:
        odds = θ.ensemble_odds + tuner.log_step(float(real[0].sum()), float(simulated[0].sum()))
        return replace(θ, ensemble_odds=float(np.clip(odds, -_ODDS_LIMIT, _ODDS_LIMIT)))
