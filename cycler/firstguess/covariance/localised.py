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
from torch import Tensor
from torch.nn import functional as F

from firstguess.core.regrid import mend_poles, resample, resample_adjoint
from firstguess.core.sparse import bilinear, row_products
from firstguess.covariance.lattice import signs
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.term import (
    Approximation,
    Control,
    Covariance,
    LinearMap,
    Patterns,
    Root,
    totals,
)
from firstguess.covariance.tuning import Tuner
from firstguess.covariance.weights import Weights, weights_for
from firstguess.observing.operator import Jacobian, Trajectory
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.sparse import Sparse, aligned
from firstguess_kernels.transposing import transposed
from firstguess_obsproc.grid import Floats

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
        """A cluster's worker needs none of what is cached."""
        return type(self), tuple(getattr(self, part.name) for part in fields(self))

    @property
    def weights(self) -> Weights:
        x = self.states
        sizes = x.members, self.length_km, self.depth
        return weights_for(x.grid, x.channels, *sizes, x.values.device)

    def std(self, θ: Statistics) -> Control:
        """Of the control."""
        size, levels = (self.share * self.weight(θ)) ** 0.5, self.weights.pyramid.levels
        return [self.mean.values.new_full(level.shape, size) for level in levels]

    def noise(self, *randoms: np.random.Generator) -> Control:
        shapes = [level.shape for level in self.weights.pyramid.levels]
        return signs(shapes, self.mean.values, *randoms)

    def increments(self, controls: Sequence[Control], θ: Statistics) -> Tensor:
        states, weights, std = self.states, self.weights, self.std(θ)
        shape = len(weights.knots), -1, *weights.grid.shape
        padded = (transposed(weights.pyramid.forward(v, std)).view(shape) for v in controls)
        at_knots = torch.stack([x[:, : states.members] for x in padded], 1)
        total = states.values.new_empty(len(controls), *states.values.shape[1:])

        def fill(hat: Tensor, channels: Tensor) -> None:
            factors = resample(torch.tensordot(hat, at_knots, 1), weights.grid, states.grid)
            patterns = self._patterns(channels)
            total[:, channels] = torch.stack([(patterns * x[:, None]).sum(0) for x in factors])

        side_by_side(total, [partial(fill, *level) for level in weights.levels])
        return mend_poles(states.with_values(total)).values

    def adjoint(self, gradient: Tensor, θ: Statistics) -> Control:
        states, weights = self.states, self.weights
        gradient = mend_poles(self.mean.with_values(gradient[None].clone())).values[0]
        errors = weights.pyramid.errors().zero_()
        at_knots = errors.view(len(errors), len(weights.knots), -1)[..., : states.members]
        for hat, channels in weights.levels:
            factors = (self._patterns(channels) * gradient[channels]).sum(1)
            factors = resample_adjoint(factors, weights.grid, states.grid)
            at_knots += hat[:, None] * factors.flatten(1).T[:, None]
        return weights.pyramid.adjoint(errors, self.std(θ))

    def variance(self, θ: Statistics) -> Tensor:
        return self.weight(θ) * self._squares

    def seen_by(self, H: Jacobian) -> Root:
        return LocalisedRoot(self, H)

    def _patterns(self, channels: Tensor) -> Tensor:
        return self.states.values.index_select(1, channels).sub_(self.mean.values[:, channels])

    @cached_property
    def _squares(self) -> Tensor:
        total = torch.empty_like(self.mean.values)
        for states, centre, squares in self.states.in_parts(self.mean.values, total):
            torch.sum((states - centre).square_(), 0, keepdim=True, out=squares)
        return total[0].mul_(self.share)


class LocalisedRoot(Root):
    """The patterns enter it by the whole operator, each superob at its own time."""

    term: Localised

    def __init__(self, term: Localised, H: Jacobian) -> None:
        super().__init__(term, H)
        table, count = H.H.table, term.states.members
        corners = bilinear(term.weights.grid, table.lat, table.lon)
        self._sampling = Sparse.of(row_products(corners, term.weights.hats(H.H.log_pressure)))
        equivalents = H.H(term.path, less=term.centres).nan_to_num_(0, 0, 0)
        self._equivalents = transposed(F.pad(equivalents, (0, 0, 0, aligned(count) - count)))

    def at(self, θ: Statistics) -> LinearMap:
        pyramid, sampling, std = self.term.weights.pyramid, self._sampling, self.term.std(θ)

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
        return _UNAPPROXIMATED * self.term.share * self.term.weight(θ) * self._squares

    @cached_property
    def _squares(self) -> Floats:
        return self._equivalents.square().sum(1).cpu().numpy()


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
        odds = θ.ensemble_odds + tuner.log_step(*totals(real, simulated))
        return replace(θ, ensemble_odds=float(np.clip(odds, -_ODDS_LIMIT, _ODDS_LIMIT)))
