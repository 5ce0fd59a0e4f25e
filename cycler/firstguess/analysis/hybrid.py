"""The hybrid ensemble-variational analysis of the mean, which also learns its own errors.

    increment = Σ U v, over the terms of B
    J         = Σ |v|² + |s|² + Σ ρ((innovation − H increment − S s) / error)

S s is the error that the levels of a sounding share. Monte Carlo samples of the innovations go
through the same solve. They show what the solution would be like if the assumed errors were right,
and how much of the background's error the analysis removes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import cast

import numpy as np
import torch
from torch import Tensor

from firstguess.analysis import variational_qc
from firstguess.analysis.approximation import ApproximateCovariance
from firstguess.analysis.preconditioner import conditioning_sets
from firstguess.analysis.solver import Cost, Solution, Tolerance, minimise
from firstguess.analysis.varbc import BiasRegression
from firstguess.core.regrid import mend_poles
from firstguess.core.state import State
from firstguess.covariance.background import BackgroundErrors, Controls
from firstguess.covariance.observation import SuperobErrors
from firstguess.covariance.static import StaticRoot
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.term import LinearMap, Root
from firstguess.covariance.tuning import Tuner
from firstguess.observing.operator import Jacobian
from firstguess.observing.space import ObsSpace
from firstguess.observing.varbc import Coefficients
from firstguess_kernels.backend import side_by_side, together
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.transfers import uploaded
from firstguess_kernels.vecchia import inverse_root
from firstguess_obsproc import types

SAMPLES = 2
_FINAL, _ROUGH = Tolerance(0.05, 0.5), Tolerance(0.1)
_FAR_OFF, _UNSURE = 3.0, 0.5  # in background deviations, and as a share of the estimate
_SHARED = "R"  # the name of S among the terms


@dataclass(frozen=True)
class Fit:
    statistics: Statistics  # those that the analysis was made with
    weight: Tensor  # (report,): its precision, as a multiple of what its error gives
    increment: State  # on the state's grid
    controls: Controls  # that make it
    samples: Sequence[tuple[Controls, Controls]] = ()  # each one's error, and the estimate of it
    coefficients: Coefficients = field(default_factory=Coefficients)  # of the biases, as refined


def solve(
    B: BackgroundErrors,
    obs: ObsSpace,
    tuner: Tuner,
    heavy_tails: bool,
    iterations: int,
    random: np.random.Generator,
) -> Fit:
    if not len(obs.H):
        nothing = obs.background.with_values(torch.zeros_like(obs.background.values))
        return Fit(tuner.statistics, obs.weight, nothing, {})
    problem, weight = Problem(B, obs, iterations), obs.weight
    samples = problem.samples(random)
    solutions: Sequence[Solution | None] = [None] * (1 + SAMPLES)
    if heavy_tails:
        θ = tuner.statistics
        cost, innovation = problem.cost(θ, weight)
        rough = partial(minimise, cost, innovation, None, iterations, _ROUGH)
        first, _ = together(innovation, rough, problem.leave_one_out)
        solutions = [first, *solutions[1:]]

    learning = True
    while learning:
        if heavy_tails and solutions[0]:
            weight = problem.weights(θ, cost.error, innovation, solutions[0].dual)
        θ = tuner.statistics
        cost, innovation = problem.cost(θ, weight)
        innovations = [innovation, *(sample.innovation(cost) for sample in samples)]
        tolerances = [_FINAL, *[_ROUGH] * SAMPLES]
        cases = zip(innovations, solutions, tolerances, strict=True)
        jobs = [partial(problem.minimised, cost, *case) for case in cases]
        solutions, controls = zip(*side_by_side(innovation, jobs), strict=True)
        learning = tuner.end_round(problem.tuned(θ, weight, cost, solutions, controls, tuner))

    v, *estimates = map(problem.extended, controls)
    pairs = [(sample.error, estimate) for sample, estimate in zip(samples, estimates, strict=True)]
    return Fit(θ, weight, problem.increment(v, θ), v, pairs, problem.coefficients)


def residual_increment(
    B: BackgroundErrors, obs: ObsSpace, fit: Fit, explained: Tensor, iterations: int
) -> State:
    """The increment for what is left, when another has added `explained` to the superobs."""
    if not len(obs.H):
        return fit.increment
    problem = Problem(B, obs, iterations)
    cost, innovation = problem.cost(fit.statistics, fit.weight)
    _, v = problem.minimised(cost, innovation - explained, None, _FINAL)
    return problem.increment(problem.extended(v), fit.statistics)


@dataclass(frozen=True)
class _Sample:
    error: Controls  # of the background, also where nothing observes it
    seen: Controls  # the part of that which the superobs see, and their shared errors
    noise: Tensor  # (superob,)

    def innovation(self, cost: Cost) -> Tensor:
        return cost.forward(self.seen).addcmul_(self.noise, cost.error)


class Problem:
    """All that the rounds have in common, whatever their errors and weights."""

    def __init__(self, B: BackgroundErrors, obs: ObsSpace, iterations: int) -> None:
        self._B, self._obs, self._iterations = B, obs, iterations
        like = obs.innovation
        sets, _ = together(like, partial(conditioning_sets, obs.H), self._linearise)
        self._sets = Sparse.of(sets).to(like.device)
        self._neighbours: Sparse | None = None
        self._G: dict[Statistics, dict[str, LinearMap]] = {}
        self._regression: BiasRegression | None = None
        self._bias, self.coefficients = like.new_zeros(len(obs.H)), Coefficients()

    def _linearise(self) -> None:
        B, obs = self._B, self._obs

        def linearise() -> tuple[Jacobian, dict[str, Root]]:
            H = obs.H.linearised(obs.background)
            return H, {term.name: term.seen_by(H) for term in B.terms}

        linearised, self._R = together(obs.innovation, linearise, partial(SuperobErrors, obs))
        self._H, self._roots = linearised
        static = cast(StaticRoot, self._roots[B.static.name])
        self._approximate = ApproximateCovariance(static, self._R)

    def cost(self, θ: Statistics, weight: Tensor) -> tuple[Cost, Tensor]:
        """With the superobs' innovations, less the bias that these errors find in them."""
        if changed := θ not in self._G:
            G = {name: root.at(θ) for name, root in self._roots.items()}
            self._G = {θ: G | {_SHARED: self._R.shared(θ)}}
            self._approximate.update([root.approximation(θ) for root in self._roots.values()], θ)
            (self._spread,) = uploaded(weight, self._approximate.spread)
        innovation, error = self._R.superobs(θ, weight)
        sites, correction = self._approximate.sites(error), self._obs.correction
        self._sites, self._alone = sites, cast(Tensor | None, None)
        if changed and correction and correction.predictors.nnz:
            self._regression = self._regression or BiasRegression(
                correction, self._obs, self._H, self._B, θ
            )
            self._bias, self.coefficients = self._regression(innovation, error, sites)
        return Cost(self._G[θ], error, inverse_root(sites, self._sets)), innovation - self._bias

    def minimised(
        self, cost: Cost, innovation: Tensor, start: Solution | None, tolerance: Tolerance
    ) -> tuple[Solution, Controls]:
        solution = minimise(cost, innovation, start, self._iterations, tolerance)
        return solution, cost.adjoint(solution.best)

    def leave_one_out(self) -> Tensor:
        """Of the last cost. It needs no solve, and so can be found beside one."""
        if self._alone is None:
            self._neighbours = self._neighbours or variational_qc.neighbour_sets(self._obs)
            self._alone = variational_qc.leave_one_out(self._sites, self._neighbours)
        return self._alone

    def weights(self, θ: Statistics, error: Tensor, innovation: Tensor, dual: Tensor) -> Tensor:
        """Each report is judged by the analysis that would have been made without its superob.

        The arguments are those of the last solve.
        """
        obs, variance = self._obs, error.square() * self.leave_one_out()
        variance = variational_qc.credible(variance, dual, types.series(obs.H.table))
        variance = variance.maximum(error.square())

        estimate = (innovation - dual * variance)[obs.superob]
        uncertainty = (variance - error.square())[obs.superob]
        spread = self._spread[obs.superob]
        uncertainty += (obs.offset * spread).square()
        # Where the others find the background far off, their estimate is unsure in proportion.
        uncertainty += _UNSURE**2 * (estimate.square() - (_FAR_OFF * spread).square()).clamp(min=0)
        error = self._R.of_reports(θ, 1)
        misfit = (obs.innovation - self._bias[obs.superob] - estimate) / error
        uncertainty /= error.square()
        classes = self._R.by_class
        return variational_qc.weights(misfit, uncertainty, classes, obs.learning_weight)

    def samples(self, random: np.random.Generator) -> list[_Sample]:
        shapes = (SAMPLES, self._R.bumps), (SAMPLES, len(self._obs.H))
        draws = (random.standard_normal(shape, np.float32) for shape in shapes)
        samples = []
        for shared, noise in zip(*uploaded(self._obs.innovation, *draws), strict=True):
            error = {name: root.term.noise(random) for name, root in self._roots.items()}
            seen = {name: root.restricted(error[name]) for name, root in self._roots.items()}
            samples.append(_Sample(error, seen | {_SHARED: [shared]}, noise))
        return samples

    def extended(self, v: Controls) -> Controls:
        return {name: root.extended(v[name]) for name, root in self._roots.items()}

    def increment(self, v: Controls, θ: Statistics) -> State:
        parts = (root.increment(v[name], θ) for name, root in self._roots.items())
        return mend_poles(self._obs.background.with_values(reduce(Tensor.add_, parts)[None]))

    def tuned(
        self,
        θ: Statistics,
        weight: Tensor,
        cost: Cost,
        solutions: Sequence[Solution],
        controls: Sequence[Controls],
        tuner: Tuner,
    ) -> Statistics:
        """The real solution and its controls come first, and then the samples'."""
        jobs = [partial(_mean_squares, part) for part in (controls[1:], controls[:1])]
        simulated, real = side_by_side(weight, jobs)
        residuals = torch.stack([solution.dual * cost.error for solution in solutions])
        bumps = real[_SHARED][0], simulated[_SHARED][0]
        θ = self._R.tuned(θ, weight, self._spread, residuals, bumps, tuner)
        for name, root in self._roots.items():
            θ = root.tuned(θ, real[name], simulated[name], tuner)
        return θ


def _mean_squares(controls: Sequence[Controls]) -> Controls:
    def mean_square(parts: Sequence[Tensor]) -> Tensor:
        total = parts[0].square()
        for part in parts[1:]:
            total.addcmul_(part, part)
        return total.div_(len(parts)) if len(parts) > 1 else total

    return {
        name: [mean_square(parts) for parts in zip(*(v[name] for v in controls), strict=True)]
        for name in controls[0]
    }
