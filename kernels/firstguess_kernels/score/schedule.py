"""The published filter's reverse diffusion: its coefficients, and when its steps are stable."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firstguess_kernels.backend import Array

# An explicit step may overshoot, and the papers' own settings do. A run of steps that multiplies an
# error by more than this is taken to have blown up.
_MOST_GROWTH = 10


class UnstableError(ValueError):
    """The observations pull harder than the time step can follow."""


@dataclass(frozen=True)
class Schedule:
    """Euler-Maruyama from t = 1 to 0, with α = 1 - (1 - ε_α) t and β² = ε_β + (1 - ε_β) t.

    A step is z ← keep z + gain S + noise ξ, with the score
    S = (α centre - z) / β² + damping precision (y - link(z)) link'(z).
    The centre is the sample's own member, or the softmax mean of all the members.
    """

    steps: int
    eps_alpha: float
    eps_beta: float

    def __post_init__(self) -> None:
        if not (self.steps > 0 and 0 < self.eps_alpha <= 1 and 0 <= self.eps_beta < 1):
            raise ValueError(f"{self} needs steps > 0, 0 < eps_alpha ≤ 1 and 0 ≤ eps_beta < 1")

    @cached_property
    def table(self) -> Array:
        """Float32 (step, 6): keep, gain, noise, α, 1 / β², damping."""
        dt = 1 / self.steps
        t = 1 - dt * np.arange(self.steps)
        alpha = 1 - (1 - self.eps_alpha) * t
        beta2 = self.eps_beta + (1 - self.eps_beta) * t
        drift = -(1 - self.eps_alpha) / alpha
        gain = dt * (1 - self.eps_beta - 2 * drift * beta2)
        columns = [1 - dt * drift, gain, np.sqrt(gain), alpha, 1 / beta2, 1 - t]
        return np.stack(columns, 1).astype(np.float32)

    def shares(self, precision: float) -> tuple[float, float]:
        """The weights of the member and of the observation in a paired sample, without a link."""
        member = observation = 0.0
        for keep, gain, _, alpha, sharpness, damping in self.table.tolist():
            decay = keep - gain * (sharpness + damping * precision)
            member = decay * member + gain * sharpness * alpha
            observation = decay * observation + gain * damping * precision
        return member, observation

    def is_stable(self, precision: float) -> bool:
        if not np.isfinite(precision):
            return False
        keep, gain, _, _, sharpness, damping = self.table.T.astype(float)
        decay = np.abs(keep - gain * (sharpness + damping * precision))
        growth = np.cumsum(np.log(np.maximum(np.append(1, decay), 1e-30)))
        return bool(np.max(growth - np.minimum.accumulate(growth)) < np.log(_MOST_GROWTH))

    def require_stable(self, precision: float) -> None:
        if self.is_stable(precision):
            return
        finer = (replace(self, steps=self.steps * 2**doublings) for doublings in range(1, 11))
        stable = next((schedule for schedule in finer if schedule.is_stable(precision)), None)
        remedy = f"take {stable.steps} steps or raise" if stable else "raise"
        raise UnstableError(
            f"the sampler would blow up in {self.steps} steps: {remedy} the observation errors"
        )
