"""How fast a run learns its errors, and from which cycles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firstguess.covariance.effects import Effects, Factor, SumsOfSquares, multipliers, steps
from firstguess.covariance.statistics import Statistics
from firstguess_obsproc.grid import Floats

# A cycle learns in one round. Until a run has learned anything, it goes on for up to so many, while
# a round still changes the variances by this factor.
_MOST_ROUNDS, _MOST_COLD_ROUNDS, _UNSETTLED = 6, 2, 1.15
_MOMENTUM = 0.5  # between the rounds of one cycle, for weak modes converge slowly
_SLOWEST = 0.35  # share of a full step that a long run takes in each cycle
_MEMORY = 8.0  # cycles
_FASTEST = 2.0  # the most that one cycle multiplies or divides a settled variance by
_HALF_CONFIDENT = 50  # stations
_STIFFNESS = 30.0  # degrees of freedom that hold a term's weight where it is


@dataclass(frozen=True)
class Prior:
    """The statistics that learning starts from, and those that the user holds fixed."""

    statistics: Statistics
    model_error: float | None = None  # as a multiple of the size in `statistics`
    static_share: float | None = None  # of the inherited error

    def held(self, θ: Statistics, cold: bool) -> Statistics:
        if self.model_error is not None and not cold:
            effects = dict(self.statistics.background)
            size = np.full((1, 1), 2 * np.log(max(self.model_error, 1e-9)))
            θ = replace(θ, background=effects | {"all": effects.get("all", 0) + size})
        if self.static_share is not None:
            share = np.clip(self.static_share, 1e-9, 1 - 1e-9)
            θ = replace(θ, ensemble_odds=float(np.log(1 / share - 1)))
        return θ


class Tuner:
    """Takes the statistics through the rounds of one cycle."""

    def __init__(self, θ: Statistics, prior: Prior, cold: bool, stations: int) -> None:
        """`stations` counts those that the cycle can learn from."""
        self.statistics, self._first, self._prior, self._cold = θ, θ, prior, cold
        self.confidence = stations**2 / (stations**2 + _HALF_CONFIDENT**2)
        self._rate = max((1 + θ.cycles) ** -0.4, _SLOWEST)
        most = _MOST_COLD_ROUNDS if cold else _MOST_ROUNDS
        self._rounds_left = most if θ.cycles < 0.5 < self.confidence else 1
        self._largest_change = 0.0  # in this round, of ln variance
        self._last_steps: dict[str, Effects] = {}

    @property
    def lasting(self) -> Statistics:
        """For the next cycle. A cold start's errors say nothing of a forecast's."""
        if self._cold:
            return replace(self._first, reports=self.statistics.reports)
        return self.statistics

    def end_round(self, θ: Statistics) -> bool:
        """Whether another should follow."""
        θ = replace(θ, cycles=self._first.cycles + self.confidence)
        self.statistics = self._prior.held(θ, self._cold)
        change, self._largest_change = self._largest_change, 0
        self._rounds_left -= 1
        return bool(self._rounds_left and change > np.log(_UNSETTLED))

    def log_step(self, real: float, simulated: float) -> float:
        """For the logarithm of a variance, from its control's two sums of squares."""
        ratio = (self.confidence * real + _STIFFNESS) / (self.confidence * simulated + _STIFFNESS)
        return float(2 * self._rate * np.log(ratio).clip(-0.5, 0.5))

    def stepped(
        self, name: str, factors: Sequence[Factor], squares: SumsOfSquares
    ) -> dict[str, Floats]:
        """The new effects on the `background` or on the `reports`."""
        effects, prior = getattr(self.statistics, name), getattr(self._prior.statistics, name)
        excess = {k: effects.get(k, 0) - prior.get(k, 0) for k in {*effects, *prior}}
        full = steps(
            factors, excess, squares, self.confidence, min(1 + self._first.cycles, _MEMORY)
        )
        last = self._last_steps.get(name, {})
        taken = {k: self._rate * step + _MOMENTUM * last.get(k, 0) for k, step in full.items()}
        self._last_steps[name], share = taken, 1.0
        change = multipliers(factors, taken)
        typical = np.average(
            np.log(change).sum(0) / len(change), weights=squares.simulated.sum(0) + 1e-30
        )
        self._largest_change = max(self._largest_change, abs(typical))
        if self._first.settled:
            share = np.log(_FASTEST) / np.log(max(change.max(), 1 / change.min(), _FASTEST))
        return {k: effects.get(k, 0) + share * step for k, step in taken.items()}
