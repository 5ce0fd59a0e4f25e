"""What the cycle asks of an analysis method, and what it hands over."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from firstguess.restart import Restart
from firstguess.state import State


class ObservationOperator(Protocol):
    def __call__(self, values: Tensor) -> Tensor:
        """Model equivalents (member, observation) of states (member, channel, lat, lon)."""


@dataclass(frozen=True)
class Observed:
    """The observations that one analysis takes in. Tensors have the shape (observation,)."""

    operator: ObservationOperator
    value: Tensor
    error: Tensor  # standard deviation
    lat: Tensor  # degrees
    lon: Tensor
    pressure: Tensor  # Pa: where in the vertical it acts; 100,000 at the surface and in toy models
    # The name of a pointwise function, such as "arctan", that follows the operator.
    link: str = "identity"
    hours: Tensor | None = None  # from the analysis time, at which `value` is already expressed

    def __len__(self) -> int:
        return len(self.value)


class Analysis(Protocol):
    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        """The analysis ensemble. The arguments are left as they were."""


@dataclass(frozen=True)
class Update:
    ensemble: State
    memory: dict[str, Tensor] = field(default_factory=dict)  # for the next cycle's `past`
    warnings: tuple[str, ...] = ()


class Sequential(ABC):
    """An analysis that also uses what the last cycle left."""

    @abstractmethod
    def after(
        self, past: Restart | None, background: State, observed: Observed, seed: int
    ) -> Update: ...

    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        return self.after(None, background, observed, seed).ensemble


def update(
    analysis: Analysis, past: Restart | None, background: State, observed: Observed, seed: int
) -> Update:
    if isinstance(analysis, Sequential):
        return analysis.after(past, background, observed, seed)
    return Update(analysis(background, observed, seed))
