"""What the cycle asks of an analysis method, and what it hands over."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.observing.observed import Observed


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
