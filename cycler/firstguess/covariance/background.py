"""The errors of one cycle's background.

They are what the forecast inherited from the last analysis, which the members carry, plus what it
added, which is static and learned. The inherited part enters twice: as the localised members, and
as their static likeness, which has their variance without their sampling noise.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from firstguess.core.regrid import regrid
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.basis import TINY, Basis, Variances
from firstguess.covariance.lattice import Noise, signs
from firstguess.covariance.localised import Localised
from firstguess.covariance.statistics import Statistics, climate_variance, forecast_variance
from firstguess.covariance.synthesis import Fields


@dataclass(frozen=True)
class Control:
    """The white noise that makes one error."""

    static: Noise
    localised: dict[Localised, Noise]


@dataclass(frozen=True)
class BackgroundErrors:
    """States are on the ensemble's grid, and variances have the shape (place, mode)."""

    basis: Basis
    terrain: Terrain
    mean: State
    members: Localised | None  # the ensemble term, if there is one
    inherited: Variances  # the static likeness of what was inherited
    size: float | None = None  # fixes the added deviation, as a multiple of the prior's
    prior: Statistics = Statistics()  # noqa: RUF009  (frozen)
    static_share: float | None = None  # fixes the weights; the members then hold both parts
    cold: bool = False  # whether the background is another day's weather, and not a forecast
    decoded: Localised | None = None  # the learned term, which is a part of what was added
    _last: dict[Statistics, Variances] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def fields(self) -> Fields:
        return Fields(self.basis, self.mean, self.terrain)

    def added(self, statistics: Statistics) -> Variances:
        if statistics not in self._last:
            self._last.clear()
            self._last[statistics] = self._added(statistics)
        return self._last[statistics]

    def _added(self, statistics: Statistics) -> Variances:
        modes = self.basis.modes
        if self.size is None:
            return forecast_variance(modes, statistics.background, self.cold)
        own = self.size**2 * forecast_variance(modes, self.prior.background)
        return own + self.cold * climate_variance(modes)

    def ensemble_weight(self, statistics: Statistics) -> float:
        if self.members is None:
            return 0
        return statistics.ensemble_weight if self.static_share is None else 1 - self.static_share

    def localised(self, statistics: Statistics) -> dict[Localised, float]:
        """The terms beside the static one, each with what its variance is multiplied by."""
        decoded = statistics.decoded if self.size is None else self.size**2 * self.prior.decoded
        both = (self.members, self.ensemble_weight(statistics)), (self.decoded, decoded)
        return {errors: weight for errors, weight in both if errors and weight}

    def static_parts(self, statistics: Statistics) -> tuple[Variances, Variances]:
        """The added and the inherited variance in the static term."""
        share = 1 - self.ensemble_weight(statistics)
        added = self.added(statistics)
        return added if self.static_share is None else share * added, share * self.inherited

    def added_share(self, statistics: Statistics) -> Variances:
        """Of the static term's variance."""
        added, inherited = self.static_parts(statistics)
        return added / (added + inherited + TINY)

    def static(self, statistics: Statistics) -> Variances:
        return np.asarray(np.add(*self.static_parts(statistics)))

    def noise(self, terms: Iterable[Localised], random: np.random.Generator) -> Control:
        like = self.mean.values
        return Control(
            signs([band.shape for band in self.basis.bands], like, random),
            {own: signs([x.shape for x in own.pyramid.levels], like, random) for own in terms},
        )

    def made_by(self, controls: Sequence[Control], statistics: Statistics, on: Fields) -> State:
        total = on([control.static for control in controls], self.static(statistics))
        for errors, weight in self.localised(statistics).items():
            flow = errors.fields([control.localised[errors] for control in controls], weight)
            total += regrid(flow, on.mean.grid).values
        return on.mean.with_values(total)

    def deviation(self, statistics: Statistics) -> State:
        static = self.basis.deviation(self.static(statistics), self.mean, self.terrain)
        variance = static.values.square_()
        for errors, weight in self.localised(statistics).items():
            variance.add_(errors.variance, alpha=weight)
        return static.with_values(variance.sqrt_())
