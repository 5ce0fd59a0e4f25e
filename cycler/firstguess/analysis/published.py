"""The ensemble score filter as its papers have it, for reproducing them.

It is not Bayesian. An observation's weight comes from the sampler's settings and not from the
ensemble's spread, and a component that is not observed learns nothing from its neighbours'
covariance. The calibrated filter, `ensf`, mends both.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from firstguess.config.settings import Settings
from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess_kernels import score
from firstguess_kernels.score.schedule import Schedule, UnstableError
from firstguess_obsproc.errors import InputError


@dataclass(frozen=True, eq=False)
class Selection:
    """The operator that picks components of the flattened (channel, lat, lon) state."""

    index: Tensor | None = None  # (observation,) int64; None picks every component, in order

    def __call__(self, values: Tensor) -> Tensor:
        components = values.flatten(1)
        return components if self.index is None else components[:, self.index]


class PublishedEnsf(Settings):
    """The defaults are those of the authors' Lorenz-96 experiments."""

    score: Literal["paired", "softmax"] = "paired"
    """Whether a sample follows its own member, as in the authors' programs, or weighs them all."""
    steps: int = Field(200, ge=1, le=100_000)
    """Steps of the reverse diffusion."""
    eps_alpha: float = Field(0.5, gt=0, le=1)
    """The share of a member that is left at the noisy end of the diffusion."""
    eps_beta: float = Field(0.025, ge=0, lt=1)
    """The variance that is left at the clean end. It acts as the background's error variance."""
    clip: float = Field(1000, gt=0)
    """The bound on each component of the score, where the operator is nonlinear."""

    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        members = background.values.flatten(1)
        value, precision = _by_component(observed, members.shape[1])
        if not len(observed):
            return background.with_values(background.values.clone())
        samples = self.sample(members, value, precision, seed, observed.link)
        return background.with_values(samples.view(background.values.shape))

    def sample(
        self, members: Tensor, value: Tensor, precision: Tensor, seed: int, link: str = "identity"
    ) -> Tensor:
        """Of members (member, component), with a value and a precision for every component."""
        schedule = Schedule(self.steps, self.eps_alpha, self.eps_beta)
        try:
            return score.sample(
                members, value, precision, schedule, seed, self.score, link, self.clip
            )
        except UnstableError as error:
            raise InputError(f"ensf-published: {error}, or use the method ensf") from error


def _by_component(observed: Observed, components: int) -> tuple[Tensor, Tensor]:
    """Each component's value and precision. Several observations of one count as their mean."""
    if not isinstance(observed.operator, Selection):
        raise InputError(
            "ensf-published needs observations of single grid values, and these are interpolated: "
            "use the method ensf or letkf"
        )
    value, precision = observed.value.float(), observed.error.float() ** -2
    if not (value.isfinite() & (observed.error > 0)).all():
        raise InputError("ensf-published needs finite observations with errors above zero")
    if observed.operator.index is None:
        return value, precision
    sums = value.new_zeros(2, components, dtype=torch.float64)
    terms = torch.stack([precision.double(), precision.double() * value])
    total, weighted = sums.index_add_(1, observed.operator.index, terms)
    return torch.where(total > 0, weighted / total, 0), total
