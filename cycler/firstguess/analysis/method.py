"""What the cycle asks of an analysis method, and what it hands over."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from firstguess.state import State

# Like the built-in `map`, with results in order. It decides where the pieces of a job run.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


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

    def __len__(self) -> int:
        return len(self.value)


class Analysis(Protocol):
    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        """The analysis ensemble. The arguments are left as they were."""
