"""Weak-constraint 4D-Var over a filter's cycles (Trémolet 2006).

    x₀ = analysis₀ + Pa^½ v₀
    xₖ = backgroundₖ + M(xₖ₋₁) − M(analysisₖ₋₁) + Q^½ vₖ
    J  = Σ |vₖ|² + Σ |innovationₖ − H(xₖ) + H(backgroundₖ)|², the latter in the metric of R

The backgrounds hold the run's own model and its bias, so M only carries the corrections.

Each Gauss-Newton step is solved in observation space: (G Gᵀ + R) λ = d, and v = Gᵀ λ. Reports of
different times see the same errors, which makes that system stiff. So the sweep forward is also a
filter, whose gain K takes out of the state what each time's reports saw. That is a triangular
matrix T, and conjugate gradients solve T (G Gᵀ + R) Tᵀ μ = T d, which is nearly block diagonal.
K decides how fast they converge, but not where. Stopped early, they still fit the reports.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.covariance.term import Product
from firstguess.forecast.tangent import Dynamics
from firstguess.observing.operator import ObsOperator

_TAPES = 12  # steps that keep the model's activations; any others make them afresh
_FEWEST_ITERATIONS = 5


@dataclass(frozen=True)
class Step:
    """One cycle. Its states have one member."""

    background: State
    analysis: State  # the filter's, from which the next background was forecast
    Q: Product  # of the error that the forecast added
    H: ObsOperator
    innovation: Tensor  # (superob,), against the background at each one's own time
    R: Product
    B: Product  # roughly the filter's
    inverse: Product  # roughly that of H B Hᵀ + R


@dataclass(frozen=True)
class Window:
    start: State  # the analysis before the first step
    Pa: Product  # its errors
    steps: Sequence[Step]
    dynamics: Dynamics


def smooth(window: Window, loops: int, iterations: int | None) -> list[State]:
    """The most likely states, from the start on. Each outer loop has so many iterations."""
    guesses = states = [window.start, *(step.analysis for step in window.steps)]
    μ = torch.cat([torch.zeros_like(step.innovation) for step in window.steps])
    for _ in range(loops):
        # Half a step: a solution has noise of its own, which the model should not be bent around.
        pairs = zip(guesses, states, strict=True)
        guesses = [old.with_values(old.values.lerp(new.values, 0.5)) for old, new in pairs]
        problem = Linearised(window, guesses)
        μ = problem.improved(μ, iterations or max(len(window.steps), _FEWEST_ITERATIONS))
        states = problem.forward(problem.backward(μ))[0]
        del problem  # Its tapes go before the next are made.
    return states


@dataclass(frozen=True)
class Errors:
    """What a dual vector attributes to the start, and to each step's model and reports."""

    start: Tensor
    model: Sequence[Tensor]
    reports: Sequence[Tensor]


class Linearised:
    """About any states, which need not follow the model."""

    def __init__(self, window: Window, states: Sequence[State]) -> None:
        self._window, self._states = window, states
        analyses = [window.start, *(step.analysis for step in window.steps)]
        self._links = [
            _Link(step, analyses[k], states[k], states[k + 1], window.dynamics, k < _TAPES)
            for k, step in enumerate(window.steps)
        ]
        self._sizes = [len(step.innovation) for step in window.steps]

    def backward(self, μ: Tensor) -> Errors:
        """The adjoint sweep. The controls are never stored, but only the errors that they make."""
        gradient = torch.zeros_like(self._window.start.values[0])
        model, reports = list[Tensor](), list[Tensor]()
        for link, part in reversed(list(zip(self._links, μ.split(self._sizes), strict=True))):
            step, H, is_last = link.step, link.H, not model
            λ = part if is_last else part - step.inverse(H(step.B(gradient)))
            gradient = gradient + H.adjoint(λ)
            model.insert(0, step.Q(gradient))
            reports.insert(0, step.R(λ))
            gradient = link.adjoint(gradient, λ)
        return Errors(self._window.Pa(gradient), model, reports)

    def forward(self, errors: Errors | None) -> tuple[list[State], Tensor]:
        """The states that these errors give, and the innovations that they leave unexplained."""
        offset = self._window.start.values[0] - self._states[0].values[0]
        changes, left = self._swept(errors, offset, affine=True)
        pairs = zip(self._states, changes, strict=True)
        return [state.with_values(state.values + change) for state, change in pairs], left

    def improved(self, μ: Tensor, iterations: int) -> Tensor:
        """Conjugate gradients, preconditioned by each time's own solve."""
        residual = self.forward(self.backward(μ) if μ.any() else None)[1]
        direction, last_slope = torch.zeros_like(μ), 1.0
        nothing = torch.zeros_like(self._window.start.values[0])
        for _ in range(iterations):
            parts = zip(self._links, residual.split(self._sizes), strict=True)
            descent = torch.cat([link.step.inverse(part) for link, part in parts])
            if not (slope := float(descent.dot(residual))) > 0:
                break
            direction, last_slope = descent + slope / last_slope * direction, slope
            change = self._swept(self.backward(direction), nothing, affine=False)[1]
            length = -direction.dot(residual) / direction.dot(change)
            μ, residual = μ + length * direction, residual + length * change
        return μ

    def _swept(
        self, errors: Errors | None, offset: Tensor, affine: bool
    ) -> tuple[list[Tensor], Tensor]:
        """Changes to the states, and what is left of the innovations. Or their linear parts."""
        changes, left = [offset + errors.start if errors else offset], list[Tensor]()
        for k, link in enumerate(self._links):
            change, seen = link(changes[-1], errors.model[k] if errors else 0, affine)
            left.append(-seen - errors.reports[k] if errors else -seen)
            changes.append(change + link.step.B(link.H.adjoint(link.step.inverse(left[-1]))))
        return changes, torch.cat(left)


class _Link:
    """From one state's change to the next one's, and to that step's model equivalents.

    As in the filter, a report sees the carried correction at its own time, and the whole of the
    error that the step added.
    """

    def __init__(
        self,
        step: Step,
        analysis: State,
        earlier: State,
        state: State,
        dynamics: Dynamics,
        taped: bool,
    ) -> None:
        self.step, background = step, step.background
        self.H, self._M = step.H.linearised(state), dynamics(earlier, state.time, taped)
        self._before = torch.tensor(step.H.time_weights([earlier, state])[0]).to(step.innovation)
        self._is_timed = bool(self._before.any())

        carried = self._M.forecast - dynamics(analysis, state.time, False).forecast
        self._gap = (background.values - state.values)[0] + carried
        correction = (earlier.values - analysis.values)[0]
        seen = (step.H.at(state) - step.H.at(background))[0].nan_to_num(0, 0, 0)
        self._misfit = seen + self._before * self.H(correction - carried) - step.innovation
        self._misfit += self.H(self._gap)

    def __call__(
        self, earlier: Tensor, added: Tensor | float, affine: bool
    ) -> tuple[Tensor, Tensor]:
        carried = self._M(earlier)
        change = carried + added
        seen = self.H(change)
        if self._is_timed:
            seen += self._before * self.H(earlier - carried)
        return (change + self._gap, seen + self._misfit) if affine else (change, seen)

    def adjoint(self, gradient: Tensor, λ: Tensor) -> Tensor:
        """`gradient` is by the change, and already holds Hᵀ λ."""
        if not self._is_timed:
            return self._M.adjoint(gradient)
        timed = self.H.adjoint(self._before * λ)
        return self._M.adjoint(gradient - timed) + timed
