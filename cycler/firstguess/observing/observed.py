"""The observations as an analysis receives them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from numpy.typing import ArrayLike
from torch import Tensor


class ObservationOperator(Protocol):
    def __call__(self, values: Tensor) -> Tensor:
        """Model equivalents (member, observation) of states (member, channel, lat, lon)."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The operator that picks components of the flattened state."""

    index: Tensor | None = None  # (observation,) int64; None picks every component, in order

    def __call__(self, values: Tensor) -> Tensor:
        components = values.flatten(1)
        return components if self.index is None else components.index_select(1, self.index)


@dataclass(frozen=True)
class Observed:
    """The observations that one analysis takes in. Tensors have the shape (observation,)."""

    operator: ObservationOperator
    value: Tensor
    error: Tensor  # standard deviation
    lat: Tensor  # degrees
    lon: Tensor
    pressure: Tensor  # Pa: where in the vertical it acts; 100,000 at the surface and in toy models
    # Where errors have heavy tails: the share of its stated precision that `error` leaves a report.
    weight: Tensor | None = None
    deep: ArrayLike = False  # on the host: whether it is of a whole column, as a radiance is

    def __len__(self) -> int:
        return len(self.value)
