"""Weak-constraint 4D-Var over a filter's cycles (Trémolet 2006).

    x₀ = analysis₀ + Pa^½ v₀
    xₖ = backgroundₖ + M(xₖ₋₁) − M(analysisₖ₋₁) + (Q^½ v)ₖ
    J  = Σ |vₖ|² + Σ |innovationₖ − H(xₖ) + H(backgroundₖ)|², the latter in the metric of R

The backgrounds hold the run's own model and its bias, so M only carries the corrections.
Its tangent may be damped. The states then still follow M, but a report reaches less far in time.

Each Gauss-Newton step is solved in observation space: (G Gᵀ + R) λ = d, and v = Gᵀ λ. Reports of
different times see the same errors, which makes that system stiff. So the sweep forward is also a
filter, whose gain K takes out of the state what each time's reports saw. That is a triangular
matrix T, and conjugate gradients solve T (G Gᵀ + R) Tᵀ μ = T d, which is nearly block diagonal.
K decides how fast they converge, but not where. Stopped early, they still fit the reports.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.covariance.term import Product
from firstguess.forecast.tangent import Linearise
from firstguess.observing.operator import ObsOperator

_TAPES = 12  # steps that keep the model's activations; any others make them afresh


@dataclass(frozen=True)
class Step:
    """One cycle. Its states have one member."""

    background: State
    analysis: State  # the filter's, from which the next background was forecast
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
    Q: Product  # of the errors that the forecasts added: (step, channel, lat, lon)
    linearise: Linearise
    # A tangent's errors grow without end, and real ones do not. So it carries only this share.
    predictable: float = 1


def smooth(window: Window, loops: int, iterations: int) -> list[State]:
    """The most likely states, from the start on. Each outer loop has so many iterations."""
    guesses = states = [window.start, *(step.analysis for step in window.steps)]
    μ = None
    for _ in range(loops):
        # Half a step: a solution has noise of its own, which the model should not be bent around.
        pairs = zip(guesses, states, strict=True)
        guesses = states = [old.with_values(old.values.lerp(new.values, 0.5)) for old, new in pairs]
        problem = Linearised(window, guesses)
        μ = problem.improved(μ, iterations)
        states = problem.forward(problem.backward(μ))[0]
        del problem  # Its tapes go before the next are made.
    return states


@dataclass(frozen=True)
class Errors:
    """What a dual vector attributes to the start, and to each step's model and reports."""

    start: Tensor
    model: Tensor
    reports: Sequence[Tensor]


class Linearised:
    """About any states, which need not follow the model."""

    def __init__(self, window: Window, states: Sequence[State]) -> None:
        self._window, self._states = window, states
        self._links = [_Link(window, k, *pair) for k, pair in enumerate(pairwise(states))]
        self._sizes = [len(step.innovation) for step in window.steps]

    def backward(self, μ: Tensor) -> Errors:
        """The adjoint sweep. The controls are never stored, but only the errors that they make."""
        gradient, parts = torch.zeros_like(self._window.start.values[0]), μ.split(self._sizes)
        gradients, reports = gradient.new_empty(len(parts), *gradient.shape), list[Tensor]()
        for k, link in reversed(list(enumerate(self._links))):
            step, H, is_last = link.step, link.H, not reports
            λ = parts[k] if is_last else parts[k] - step.inverse(H(step.B(gradient)))
            gradients[k] = gradient + H.adjoint(λ)
            reports.insert(0, step.R(λ))
            gradient = link.adjoint(gradients[k], λ)
        return Errors(self._window.Pa(gradient), self._window.Q(gradients), reports)

    def forward(self, errors: Errors | None) -> tuple[list[State], Tensor]:
        """The states that these errors give, and the innovations that they leave unexplained."""
        offset = self._window.start.values[0] - self._states[0].values[0]
        changes, left = zip(*self._swept(errors, offset, affine=True), strict=True)
        pairs = zip(self._states, changes, strict=True)
        return [x.with_values(x.values + change) for x, change in pairs], torch.cat(left)

    def improved(self, μ: Tensor | None, iterations: int) -> Tensor:
        """Conjugate gradients, preconditioned by each time's own solve. The host waits for none."""
        residual = self.forward(None if μ is None else self.backward(μ))[1]
        direction, last_slope = torch.zeros_like(residual), residual.new_zeros(())
        μ = direction if μ is None else μ
        nothing = torch.zeros_like(self._window.start.values[0])
        for _ in range(iterations):
            parts = zip(self._links, residual.split(self._sizes), strict=True)
            descent = torch.cat([link.step.inverse(part) for link, part in parts])
            slope = descent.dot(residual)
            direction, last_slope = descent + _ratio(slope, last_slope) * direction, slope
            sweep = self._swept(self.backward(direction), nothing, affine=False)
            change = torch.cat([left for _, left in sweep])
            length = _ratio(direction.dot(residual), -direction.dot(change))
            μ, residual = μ + length * direction, residual + length * change
        return μ

    def _swept(
        self, errors: Errors | None, offset: Tensor, affine: bool
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Each state's change, and what is left of its innovations. Or their linear parts."""
        change = offset + errors.start if errors else offset
        yield change, change.new_zeros(0)
        for k, link in enumerate(self._links):
            change, seen = link(change, errors.model[k] if errors else 0, affine)
            left = -seen - errors.reports[k] if errors else -seen
            change = change + link.step.B(link.H.adjoint(link.step.inverse(left)))
            yield change, left


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Zero once nothing is left to solve."""
    return torch.where(bottom > 0, top / bottom, 0)


class _Link:
    """From one state's change to the next one's, and to that step's model equivalents.

    As in the filter, a report sees the carried correction at its own time, and the whole of the
    error that the step added.
    """

    def __init__(self, window: Window, k: int, earlier: State, state: State) -> None:
        self.step = step = window.steps[k]
        background, analysis = step.background, window.steps[k - 1].analysis if k else window.start
        self.H, self._share = step.H.linearised(state), window.predictable
        self._M = window.linearise(earlier, state.time, k < _TAPES)
        before = step.H.time_weights([earlier, state])[0]
        self._before, self._is_timed = torch.tensor(before).to(step.innovation), before.any()

        carried = self._M.forecast - window.linearise(analysis, state.time, False).forecast
        self._gap = (background.values - state.values)[0] + carried
        correction = (earlier.values - analysis.values)[0]
        seen = (step.H.at(state) - step.H.at(background))[0].nan_to_num(0, 0, 0)
        self._misfit = seen + self._before * self.H(correction - carried) - step.innovation
        self._misfit += self.H(self._gap)

    def __call__(
        self, earlier: Tensor, added: Tensor | float, affine: bool
    ) -> tuple[Tensor, Tensor]:
        carried = self._share * self._M(earlier)
        change = carried + added
        seen = self.H(change)
        if self._is_timed:
            seen += self._before * self.H(earlier - carried)
        return (change + self._gap, seen + self._misfit) if affine else (change, seen)

    def adjoint(self, gradient: Tensor, λ: Tensor) -> Tensor:
        """`gradient` is by the change, and already holds Hᵀ λ."""
        if not self._is_timed:
            return self._share * self._M.adjoint(gradient)
        timed = self.H.adjoint(self._before * λ)
        return self._share * self._M.adjoint(gradient - timed) + timed
