"""B is a sum of terms. Each is U Uᵀ, where U makes an error from white noise, the *control*."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from firstguess.core.regrid import resample, resample_adjoint
from firstguess.core.state import State
from firstguess.covariance.basis import Variances
from firstguess.covariance.statistics import Statistics
from firstguess.observing.operator import Jacobian
from firstguess_obsproc.grid import Floats

if TYPE_CHECKING:
    from firstguess.covariance.tuning import Tuner

Control = list[Tensor]
Product = Callable[[Tensor], Tensor]  # by a symmetric matrix

_WEIGHT_RANGE = (0.01, 25.0)


class Covariance(ABC):
    """One term, for one cycle. `θ` is what the run has learned of its errors."""

    name: str  # its key in the restart and in cycle.json
    mean: State  # on whose grid and in whose channels its errors are
    first_weight = 1.0

    def weight(self, θ: Statistics) -> float:
        """What its variance is multiplied by."""
        return θ.weights.get(self.name, self.first_weight)

    @abstractmethod
    def noise(self, *randoms: np.random.Generator) -> Control:
        """A control with zero mean and unit variance, to which each generator gives a share."""

    @abstractmethod
    def increments(self, controls: Sequence[Control], θ: Statistics) -> Tensor:
        """U v for each control: (control, channel, lat, lon)."""

    @abstractmethod
    def adjoint(self, gradient: Tensor, θ: Statistics) -> Control:
        """Uᵀ x, of one field (channel, lat, lon)."""

    @abstractmethod
    def variance(self, θ: Statistics) -> Tensor:
        """The diagonal of U Uᵀ: (channel, lat, lon)."""

    def product(self, θ: Statistics) -> Product:
        """U Uᵀ"""
        return lambda fields: self.increments([self.adjoint(fields, θ)], θ)[0]

    def model_error(self) -> Covariance | None:
        """The part of it that the forecast added. The members lack that, and are given samples."""
        return self

    def seen_by(self, H: Jacobian) -> Root:
        return Root(self, H)


class LinearMap(NamedTuple):
    """G, from a control to the superobs."""

    forward: Callable[[Control], Tensor]
    adjoint: Callable[[Tensor], Control]
    gram: Callable[[Tensor], Tensor]  # G Gᵀ λ


class Patterns(NamedTuple):
    """Errors that are each times a smooth random field."""

    values: Floats  # (superob, pattern)
    length_km: float
    depth: float  # in ln p


@dataclass(frozen=True)
class Approximation:
    """A rough H B Hᵀ for one term, in the forms that small sets of superobs can be solved in."""

    variance: Floats | float = 0  # (superob,): the part that is taken as uncorrelated
    modes: Variances | float = 0  # (place, mode): the part that static modes describe
    patterns: Patterns | None = None


class Root:
    """H U. This one goes by way of the grid; a subclass can go straight to the superobs."""

    def __init__(self, term: Covariance, H: Jacobian) -> None:
        self.term, self.H = term, H

    def at(self, θ: Statistics) -> LinearMap:
        grids = self.term.mean.grid, self.H.background.grid

        def forward(control: Control) -> Tensor:
            return self.H(self.increment(control, θ))

        def adjoint(dual: Tensor) -> Control:
            return self.term.adjoint(resample_adjoint(self.H.adjoint(dual), *grids), θ)

        return LinearMap(forward, adjoint, lambda dual: forward(adjoint(dual)))

    def restricted(self, control: Control) -> Control:
        """The part of the term's control that the superobs see, which is what `at` works on."""
        return control

    def extended(self, control: Control) -> Control:
        """The reverse, with zeros elsewhere."""
        return control

    def increment(self, control: Control, θ: Statistics) -> Tensor:
        """(channel, lat, lon) on the background's grid, from the term's control."""
        grids = self.term.mean.grid, self.H.background.grid
        return resample(self.term.increments([control], θ)[0], *grids)

    def approximation(self, θ: Statistics) -> Approximation:
        std = self.term.mean.with_values(self.term.variance(θ).sqrt()[None])
        return Approximation(self.H.std(std, np.eye(len(std.channels))) ** 2)

    def tuned(self, θ: Statistics, real: Control, simulated: Control, tuner: Tuner) -> Statistics:
        """From the squares of the solution's control, for real and for simulated innovations."""
        step = tuner.log_step(*totals(real, simulated))
        weight = float(np.clip(self.term.weight(θ) * np.exp(step), *_WEIGHT_RANGE))
        return replace(θ, weights={**θ.weights, self.term.name: weight})


def totals(*controls: Control) -> list[float]:
    sums = [reduce(Tensor.add, map(Tensor.sum, control)) for control in controls]
    return torch.stack(sums).tolist()
