"""B, the covariance of one cycle's background errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

from torch import Tensor

from firstguess.core.state import State
from firstguess.covariance.static import Static
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.term import Control, Covariance
from firstguess.observing.operator import Jacobian
from firstguess_obsproc.grid import Floats

Controls = Mapping[str, Control]  # by the terms' names


@dataclass(frozen=True)
class BackgroundErrors:
    """On the ensemble's grid. The static term is always there, and the others are any number."""

    static: Static
    others: Sequence[Covariance] = ()
    _std: dict[Statistics, State] = field(default_factory=dict, init=False, repr=False)

    @property
    def terms(self) -> list[Covariance]:
        return [self.static, *self.others]

    @property
    def model_errors(self) -> list[Covariance]:
        """Q, the terms of what the forecast added."""
        return [part for term in self.terms if (part := term.model_error())]

    def std(self, θ: Statistics) -> State:
        if θ not in self._std:
            variance = reduce(Tensor.add, (term.variance(θ) for term in self.terms))
            self._std[θ] = self.static.mean.with_values(variance.sqrt()[None])
        return self._std[θ]

    def std_at(self, H: Jacobian, θ: Statistics) -> Floats:
        """Of the model equivalents."""
        return H.std(self.std(θ), self.static.correlation(θ))

    def increments(self, controls: Sequence[Controls], θ: Statistics) -> Tensor:
        parts = (term.increments([v[term.name] for v in controls], θ) for term in self.terms)
        return reduce(Tensor.add_, parts)
