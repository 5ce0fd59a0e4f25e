"""Learning variances from the analysis itself, by maximum marginal likelihood.

Give the solver simulated departures that have the assumed covariances. If the assumptions are
right, each part of its whitened solution is as large, on average, as for the real departures; and
the difference of the two sums of squares is the gradient of the likelihood by that part's log
variance (MacKay 1992; Desroziers and Ivanov 2001). A log variance is a sum of effects, from broad
to narrow. Each has a Gaussian prior, so a group with few reports follows the broader ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firstguess_obsproc.grid import Floats
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.thermo import Array

Effects = Mapping[str, Floats]  # by factor: (region, group). An absent one is zero.

_LONGEST_STEP = 0.8  # of one effect at one time


@dataclass(frozen=True)
class Factor:
    name: str
    prior: float  # standard deviation of its effects
    group: Index  # (item,)
    groups: int
    regions: Array  # (place, region): shares that sum to one

    @property
    def regional(self) -> bool:
        return len(self.regions.T) > 1

    @cached_property
    def members(self) -> Array:
        """(group, item): ones and zeros"""
        return np.asarray(np.arange(self.groups)[:, None] == self.group, np.float32)

    def pooled(self, values: Array) -> Floats:
        """From (place, item), or their sum (1, item), to (region, group)."""
        if self.regional:
            return np.asarray(self.regions.T @ (values @ self.members.T), float)
        return np.bincount(self.group, values[0], self.groups)[None].astype(float)


@dataclass(frozen=True)
class SumsOfSquares:
    """(place, item), of the whitened solution: the sufficient statistics."""

    real: Array
    simulated: Array


def multipliers(factors: Sequence[Factor], effects: Effects) -> Array:
    """(place, item): what the effects multiply each variance by."""
    places: list[Array] = [np.ones((len(factors[0].regions), 1))]
    everywhere = np.zeros(len(factors[0].group))
    items: list[Array] = [everywhere[None]]
    for factor in (factor for factor in factors if factor.name in effects):
        if factor.regional:
            places.append(np.asarray(factor.regions @ effects[factor.name], float))
            items.append(factor.members)
        else:
            everywhere += effects[factor.name][0, factor.group]
    logs = np.hstack(places, dtype=np.float32) @ np.vstack(items, dtype=np.float32)
    return np.asarray(np.exp(logs, out=logs))


def steps(
    factors: Sequence[Factor],
    effects: Effects,
    squares: SumsOfSquares,
    confidence: float,
    cycles: float,
) -> dict[str, Floats]:
    """How each factor's effects should change.

    The effects rest on this many `cycles` of such data. `confidence`, up to 1, discounts it.
    """
    expected, changes = squares.simulated, {}
    real_sums, sums = squares.real.sum(0, keepdims=True), expected.sum(0, keepdims=True)
    everywhere = np.ones(sums.shape, np.float32)  # What `expected` has yet to be multiplied by.
    for factor in factors:
        pair = (squares.real, expected) if factor.regional else (real_sums, sums)
        real, simulated = (confidence * factor.pooled(x) for x in (pair[0], pair[1] * everywhere))
        stiffness = 3 / factor.prior**2  # 2, and half as much again for the simulation's noise
        target = real - confidence * stiffness * effects.get(factor.name, 0) / cycles
        step = np.zeros_like(real)
        for _ in range(8):  # Newton's method
            grown = simulated * np.exp(step)
            step += (target - grown - stiffness * step) / (grown + stiffness)
            step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        if factor.regional:
            expected = expected * multipliers([factor], {factor.name: step})
            sums = expected.sum(0, keepdims=True)
        else:
            everywhere *= np.exp(step[:, factor.group])
        changes[factor.name] = step
    return changes
