"""The static term: modes of fixed shapes, whose variances are learned.

It holds the error that a forecast adds. It also holds a smoothed copy of the members' variance,
which has none of their sampling noise, with whatever weight the ensemble term does not take.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from firstguess.core.regrid import resample
from firstguess.core.sparse import bilinear, by_entry, compact, summed
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.basis import MAP, TINY, Basis, Variances
from firstguess.covariance.effects import SumsOfSquares
from firstguess.covariance.lattice import Noise, signs
from firstguess.covariance.statistics import (
    Statistics,
    background_factors,
    climate_variance,
    forecast_variance,
)
from firstguess.covariance.synthesis import Synthesiser, layout_for
from firstguess.covariance.term import Approximation, Control, Covariance, LinearMap, Product, Root
from firstguess.covariance.tuning import Tuner
from firstguess.observing.operator import Jacobian
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.synthesis import by_node
from firstguess_kernels.transfers import downloaded
from firstguess_obsproc.grid import Floats

_FORECAST_LIKE = 2.0  # Spread up to this multiple of a forecast's variance has a forecast's shape.
_FITTING_STEPS = 4


@dataclass(eq=False)
class Static(Covariance):
    """Variances have the shape (place, mode)."""

    basis: Basis
    terrain: Terrain
    mean: State
    cold: bool = False  # whether the background is another day's weather, and not a forecast
    inherited: Variances | float = 0  # the smoothed copy
    name = "static"

    def __post_init__(self) -> None:
        self.synthesiser = Synthesiser(self.basis, self.mean, self.terrain)
        self._added: dict[Statistics, Variances] = {}
        self._node_std: dict[Statistics, Noise] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A cluster's worker makes its own synthesiser."""
        return Static, tuple(getattr(self, part.name) for part in fields(self))

    def added(self, θ: Statistics) -> Variances:
        if (added := self._added.get(θ)) is None:
            added = forecast_variance(self.basis.modes, θ.background, self.cold)
            self._added.clear()
            self._added[θ] = added
        return added

    def total(self, θ: Statistics) -> Variances:
        return np.asarray(self.added(θ) + (1 - θ.ensemble_weight) * self.inherited)

    def node_std(self, θ: Statistics) -> Noise:
        if (std := self._node_std.get(θ)) is None:
            std = self.synthesiser.node_std(self.total(θ))
            self._node_std = {θ: std}
        return std

    def added_share(self, θ: Statistics) -> Variances:
        return self.added(θ) / (self.total(θ) + TINY)

    def added_part(self, control: Control | None, θ: Statistics) -> State:
        """The part of an increment that mends what the forecast added, and not inherited."""
        if control is None:
            return self.mean.with_values(torch.zeros_like(self.mean.values))
        std = self.synthesiser.node_std(self.added(θ) * self.added_share(θ))
        return self.mean.with_values(self.synthesiser([control], std))

    def inheriting(self, spread: State, θ: Statistics) -> Static:
        """With the modes that give about this spread.

        Small spread is shaped like a forecast's error, and what exceeds that like a cold start's.
        """
        basis, forecast, climate = self.basis, self.added(θ), climate_variance(self.basis.modes)
        relative = (spread.values[0] / self.synthesiser.proportion.clamp(min=1e-12)).square()
        target = resample(relative, spread.grid, MAP).flatten(1).T.cpu().numpy()
        usual, unrelated = (basis.channel_variance(x) + TINY for x in (forecast, climate))
        target += 1e-6 * usual

        def by_mode(ratio: Variances, total: Variances) -> Variances:
            """Its mean over the channels, weighted by the mode's share in each."""
            weighted, weights = (basis.channel_variance_adjoint(x / total) for x in (ratio, 1))
            return np.asarray(weighted / weights)

        small = np.minimum(target, _FORECAST_LIKE * usual)
        variance = forecast * by_mode(small / usual, usual)
        variance += climate * by_mode(np.sqrt((target - small) / unrelated), unrelated) ** 2
        for _ in range(_FITTING_STEPS):
            fitted = basis.channel_variance(variance) + TINY
            variance *= np.exp(by_mode(np.log(target / fitted), fitted))
        return self._inheriting(variance)

    def correlation(self, θ: Statistics) -> Floats:
        """(channel, channel), of the whole error in one column."""
        return self.basis.correlation(self.added(θ) + self.inherited)

    def noise(self, *randoms: np.random.Generator) -> Control:
        return signs([band.shape for band in self.basis.bands], self.mean.values, *randoms)

    def increments(self, controls: Sequence[Control], θ: Statistics) -> Tensor:
        return self.synthesiser(controls, self.node_std(θ))

    def adjoint(self, gradient: Tensor, θ: Statistics) -> Control:
        return self.synthesiser.adjoint(gradient, self.node_std(θ))

    def product(self, θ: Statistics) -> Product:
        return self.synthesiser.product(self.total(θ))

    def variance(self, θ: Statistics) -> Tensor:
        return self.synthesiser.std(self.total(θ)).square_()

    def model_error(self) -> Static:
        return self._inheriting(0)

    def seen_by(self, H: Jacobian) -> StaticRoot:
        return StaticRoot(self, H)

    def _inheriting(self, variance: Variances | float) -> Static:
        other = object.__new__(Static)  # It shares the synthesiser, which `copy` would make anew.
        vars(other).update(vars(self), inherited=variance, _node_std={})
        return other


class StaticRoot(Root):
    """It makes errors only at the points of the synthesiser's grid that lie around the superobs."""

    term: Static

    def __init__(self, term: Static, H: Jacobian) -> None:
        super().__init__(term, H)
        basis, background = term.basis, H.background
        self._synthesiser = Synthesiser(basis, background, term.terrain)
        maps = self._synthesiser.maps.flatten(1).cpu().numpy()
        column = diags_array(H.H.time_correlation(background)) @ H.column
        weights = csr_array(column[:, basis.plane_channel])
        entries, grid = by_entry(weights, maps, H.horizontal), self._synthesiser.grid
        self.plane_weights = summed(entries, weights)  # (superob, plane)
        if grid != background.grid:
            entries, points = compact(entries)
            row, east = np.divmod(points, background.grid.lon.size)
            entries = entries @ bilinear(grid, background.grid.lat[row], background.grid.lon[east])

        (weights, planes), (entries, points) = compact(weights), compact(entries)
        layout = layout_for(basis, planes, background.values.device)
        self._pyramid = layout.at(grid, points)
        columns = layout.columns[weights.indices].repeat(np.diff(entries.indptr))
        index, starts = entries.indices * layout.width + columns, entries.indptr[weights.indptr]
        shape = len(H.H), len(points) * layout.width  # (superob, point × column)
        self._sampling = Sparse.of(csr_array((entries.data, index, starts), shape=shape))

    def at(self, θ: Statistics) -> LinearMap:
        pyramid, sampling = self._pyramid, self._sampling
        std = pyramid.select(self.term.node_std(θ))

        def scattered(dual: Tensor) -> Tensor:
            errors = pyramid.errors()
            sampling.transposed_times(dual, errors.flatten())
            return errors

        return LinearMap(
            lambda control: sampling @ pyramid.forward(control, std).flatten(),
            lambda dual: pyramid.adjoint(scattered(dual), std),
            lambda dual: sampling @ pyramid.covariance(scattered(dual), std).flatten(),
        )

    def restricted(self, control: Control) -> Control:
        return self._pyramid.select(control)

    def extended(self, control: Control) -> Control:
        return self._pyramid.expand(control)

    def increment(self, control: Control, θ: Statistics) -> Tensor:
        return self._synthesiser([control], self.term.node_std(θ))[0]

    def approximation(self, θ: Statistics) -> Approximation:
        """The whole of the smoothed copy, for it stands in for the ensemble term too."""
        return Approximation(modes=self.term.added(θ) + self.term.inherited)

    def tuned(self, θ: Statistics, real: Control, simulated: Control, tuner: Tuner) -> Statistics:
        pooled = side_by_side(real[0], [partial(self._pooled, x) for x in (real, simulated)])
        share, squares = self.term.added_share(θ), downloaded(*pooled)
        factors = background_factors(self.term.basis.modes)
        background = tuner.stepped(
            "background", factors, SumsOfSquares(*(share * x for x in squares))
        )
        θ = replace(θ, background=background)
        if np.any(self.term.inherited):  # The more the copy explains, the less the members must.
            step = tuner.log_step(*(((1 - share) * x).sum() for x in squares))
            θ = replace(θ, ensemble_odds=θ.ensemble_odds - step)
        return θ

    def _pooled(self, squares: Control) -> Tensor:
        """Sums (place, mode)."""
        pairs = zip(self.term.basis.bands, self.extended(squares), strict=True)
        return torch.cat([band.from_map.T @ by_node(x) for band, x in pairs], 1)
