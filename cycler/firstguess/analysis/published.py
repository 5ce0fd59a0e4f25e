"""The ensemble score filter as its papers have it, for reproducing them.

It is not Bayesian. An observation's weight comes from the sampler's settings and not from the
ensemble's spread, and a component that is not observed learns nothing from its neighbours'
covariance. The calibrated filter, `ensf`, mends both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from firstguess.config.settings import Settings
from firstguess.observing.observed import Selection
from firstguess_kernels import random, score
from firstguess_kernels.score.schedule import Schedule, UnstableError
from firstguess_obsproc.errors import InputError

_NUDGE = 1e-2  # the size of the displacements that measure how hard the observations pull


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

    def __call__(
        self,
        members: Tensor,
        value: Tensor,
        observe: Callable[[Tensor], Tensor],
        error: Tensor,
        seed: int,
    ) -> Tensor:
        """Of members (member, component). Selections and `torch.atan` have fused kernels."""
        schedule, precision = Schedule(self.steps, self.eps_alpha, self.eps_beta), error**-2
        try:
            if isinstance(observe, Selection):
                value, precision = _by_component(observe, value, precision, members.shape[1])
            elif observe is not torch.atan:
                return self._loop(members, value, observe, precision, schedule, seed)
            link = "arctan" if observe is torch.atan else "identity"
            return score.sample(
                members, value, precision, schedule, seed, self.score, link, self.clip
            )
        except UnstableError as failure:
            raise InputError(f"ensf-published: {failure}, or use the method ensf") from failure

    def _loop(
        self,
        members: Tensor,
        value: Tensor,
        observe: Callable[[Tensor], Tensor],
        precision: Tensor,
        schedule: Schedule,
        seed: int,
    ) -> Tensor:
        """The kernels' steps and random numbers, with the operator's own gradient."""

        @torch.enable_grad()
        def pull(states: Tensor, target: Tensor) -> Tensor:
            seen = observe(states := states.detach().requires_grad_())
            return torch.autograd.grad(seen, states, precision * (target - seen.detach()))[0]

        def normal(stream: int) -> Tensor:
            return random.normal(len(members), members.shape[1], seed, stream, members.device)

        # Power iteration finds the largest eigenvalue of H' R⁻¹ H, which limits the step.
        push, seen = normal(0).to(members), observe(members)
        for _ in range(4):
            push = pull(members + _NUDGE * push / (_rms(push) + 1e-30), seen) / _NUDGE
        schedule.require_stable(float(_rms(push)))

        z, centre = normal(1).to(members), members
        for stream, step in enumerate(schedule.table.tolist(), 2):
            keep, gain, noise, alpha, sharpness, damping = step
            if self.score == "softmax":
                distance = torch.cdist(z.double(), alpha * members.double())
                centre = (-sharpness / 2 * distance**2).softmax(1).to(z) @ members
            total = sharpness * (alpha * centre - z) + damping * pull(z, value)
            z = keep * z + gain * total.clamp(-self.clip, self.clip) + noise * normal(stream)
        return z


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()


def _by_component(
    selection: Selection, value: Tensor, precision: Tensor, components: int
) -> tuple[Tensor, Tensor]:
    """Each component's value and precision. Several observations of one count as their mean."""
    if selection.index is None:
        return value, precision
    sums = value.new_zeros(2, components, dtype=torch.float64)
    terms = torch.stack([precision.double(), precision.double() * value])
    total, weighted = sums.index_add_(1, selection.index, terms)
    return torch.where(total > 0, weighted / total, 0), total
