"""The hybrid ensemble-variational analysis of the mean, which also learns its own errors.

    increment = static square root · v  +  Σ members (localisation · a) × perturbation
    cost      = |v|² + |a|² + |s|² + |(departure - H increment - soundings' errors · s) / error|²

Probes are simulated departures that go through the same solve. They show what the solution would be
like if the assumed errors were right, and how much of the background's error the analysis removes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.analysis import tails
from firstguess.analysis.preconditioner import Likeness, Preconditioner
from firstguess.analysis.solver import Cost, Solution, Tolerance, minimise
from firstguess.analysis.terms import LocalisedTerm, MatrixTerm, StaticTerm, Term
from firstguess.covariance.background import BackgroundErrors, Control
from firstguess.covariance.effects import Evidence
from firstguess.covariance.lattice import Noise
from firstguess.covariance.learning import Findings, Learner
from firstguess.covariance.reports import LARGEST_SQUARE, ReportErrors
from firstguess.covariance.statistics import Statistics
from firstguess.observing.departures import Reports, as_array
from firstguess_kernels.backend import side_by_side
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.superobs import merge
from firstguess_obsproc.thermo import Array

PROBES = 2
_FINAL, _PROBING, _ON_THE_WAY = Tolerance(0.05, 0.15), Tolerance(0.05, 0.5), Tolerance(0.1)
_FAR_OFF, _UNSURE = 3.0, 0.5  # in background deviations, and as a share of the estimate
_NOISE_LEVELS = (0.3,)  # of the reverse diffusion's last steps, in background deviations


@dataclass(frozen=True)
class Problem:
    """The Gaussian problem for one choice of errors."""

    statistics: Statistics
    weight: Floats  # (report,): its precision as a multiple of what its error gives
    error: Floats  # (report,): its own, with that weight
    spread: Floats  # (report,): the background's
    likeness: Likeness
    cost: Cost
    departure: Tensor  # (superob,)


@dataclass(frozen=True)
class Solved:
    problem: Problem
    mean: Solution
    increment: Control
    trials: list[tuple[Control, Control]]  # each probe's error, and what the analysis found of it


@dataclass(frozen=True)
class _Probe:
    error: Control  # also where nothing observes it
    truth: list[Noise]  # each term's part of that
    noise: Tensor  # (superob,)

    def departure(self, cost: Cost) -> Tensor:
        return cost.forward(self.truth).addcmul_(self.noise, cost.error)


class Hybrid:
    """Its terms are the static one, the soundings' shared errors, and then the localised ones."""

    def __init__(
        self,
        reports: Reports,
        background: BackgroundErrors,
        static: StaticTerm,
        localised: Sequence[LocalisedTerm],
        iterations: int,
        heavy_tails: bool,
    ) -> None:
        self._reports, self._background = reports, background
        self._static, self._localised = static, localised
        self._iterations, self._heavy_tails = iterations, heavy_tails
        self._like = background.mean.values
        self._errors = ReportErrors(reports.table)
        bumps, self._bump_item = self._errors.shared()
        self._terms: list[Term] = [static, MatrixTerm(csr_array(reports.averaging @ bumps))]
        self._terms += localised
        profile = np.zeros(len(reports.superobs), np.int64)
        profile[reports.superob] = self._errors.profile
        self._preconditioner = Preconditioner(
            reports.superobs, background.basis, static.weights, profile, self._like.device
        )

    def fit(self, learner: Learner, random: np.random.Generator) -> Solved:
        problem = self._problem(learner.statistics, self._reports.weight)
        mean = minimise(problem.cost, problem.departure, None, self._iterations, _ON_THE_WAY)
        probes = [self._probe(random) for _ in range(PROBES)]
        tried: Sequence[Solution | None] = [None] * PROBES
        levels = [*_NOISE_LEVELS, *[0.0] * learner.rounds] if self._heavy_tails else []
        for later in reversed(range(max(len(levels), learner.rounds))):
            weight = self._weights(problem, mean, levels.pop(0)) if levels else problem.weight
            if self._heavy_tails or learner.statistics is not problem.statistics:
                problem = self._problem(learner.statistics, weight, problem)
            if later >= learner.rounds:
                mean = minimise(
                    problem.cost, problem.departure, mean, self._iterations, _ON_THE_WAY
                )
                continue
            final, probing = (_ON_THE_WAY, _ON_THE_WAY) if later else (_FINAL, _PROBING)
            jobs = [partial(self._solve, problem, None, mean, final)]
            jobs += [
                partial(self._solve, problem, probe, last, probing)
                for probe, last in zip(probes, tried, strict=True)
            ]
            solutions, controls = zip(*side_by_side(self._like, jobs), strict=True)
            mean, tried = solutions[0], solutions[1:]
            learner.learn(self._findings(problem, solutions, controls))
        increment, *found = map(self._whole, controls)
        trials = [(probe.error, own) for probe, own in zip(probes, found, strict=True)]
        return Solved(problem, mean, increment, trials)

    def remainder(self, problem: Problem, mean: Solution, seen: Tensor) -> Control:
        """The increment for what is left, when some other has added `seen` to the superobs."""
        left = minimise(problem.cost, problem.departure - seen, mean, self._iterations, _FINAL)
        return self._whole(problem.cost.adjoint(left.dual))

    def _solve(
        self, problem: Problem, probe: _Probe | None, last: Solution | None, tolerance: Tolerance
    ) -> tuple[Solution, list[Noise]]:
        departure = probe.departure(problem.cost) if probe else problem.departure
        solution = minimise(problem.cost, departure, last, self._iterations, tolerance)
        return solution, problem.cost.adjoint(solution.dual)

    def _probe(self, random: np.random.Generator) -> _Probe:
        error = self._background.noise([term.errors for term in self._localised], random)
        shared, noise = (
            self._tensor(random.standard_normal(size, np.float32))
            for size in (len(self._bump_item), len(self._reports.superobs))
        )
        truth = [self._static.pyramid.select(error.static), [shared], *error.localised.values()]
        return _Probe(error, truth, noise)

    def _whole(self, control: Sequence[Noise]) -> Control:
        static, _, *rest = control
        localised = {term.errors: own for term, own in zip(self._localised, rest, strict=True)}
        return Control(self._static.pyramid.expand(static), localised)

    def _weights(self, problem: Problem, mean: Solution, noise: float) -> Floats:
        """Each report is judged by the analysis that would have been made without its superob."""
        reports, error = self._reports, as_array(problem.cost.error)
        # The diagonal of the inverse covariance gives every leave-one-out estimate at once.
        diagonal = problem.cost.root.squared().transposed_times(torch.ones_like(mean.dual))
        left_out, dual = error**2 / as_array(diagonal).clip(max=1), as_array(mean.dual)
        left_out = np.maximum(tails.credible(left_out, dual, reports.superobs.variable), error**2)
        estimate = as_array(problem.departure) - dual * left_out
        unknown = (left_out - error**2)[reports.superob]
        unknown += (reports.stray**2 + noise**2) * problem.spread**2
        # Where the others find the background far off, their estimate is unsure in proportion.
        excess = estimate[reports.superob] ** 2 - (_FAR_OFF * problem.spread) ** 2
        unknown += _UNSURE**2 * excess.clip(min=0)
        variance = self._errors.own(problem.statistics.reports) ** 2 + reports.staleness**2
        miss = (reports.table.value - estimate[reports.superob]) / np.sqrt(variance)
        return tails.weights(miss, unknown / variance, self._errors.class_of, reports.voice)

    def _problem(
        self, statistics: Statistics, weight: Floats, last: Problem | None = None
    ) -> Problem:
        reports, errors = self._reports, self._errors
        own = np.sqrt(errors.own(statistics.reports) ** 2 / weight + reports.staleness**2)
        share, error = merge(own, reports.superob, errors.correlation(statistics.reports))
        departure = np.bincount(reports.superob, share * reports.table.value).astype(float)
        if last and last.statistics is statistics:
            likeness, deviations = last.likeness, last.cost.deviations
        else:
            variance = self._background.added(statistics) + self._background.inherited
            jobs: list[Callable[[], Any]] = [partial(self._preconditioner.likeness, variance)]
            jobs.append(partial(self._deviations, statistics))
            likeness, deviations = side_by_side(self._like, jobs)
        flow, decoded, sizes = np.zeros(len(error)), None, self._background.localised(statistics)
        for term in self._localised:
            flow += sizes[term.errors] * term.variance
            if term.errors is self._background.decoded:  # The members have their static likeness.
                patterns = sizes[term.errors] ** 0.5 * term.patterns
                decoded = patterns, term.errors.length_km, term.errors.depth
        shared = reports.averaging @ errors.shared_deviations(statistics.reports)
        root = self._preconditioner.root(likeness, error, shared, flow, decoded)
        cost = Cost(self._terms, deviations, self._tensor(error), root)
        spread = likeness.spread[reports.superob]
        return Problem(statistics, weight, own, spread, likeness, cost, self._tensor(departure))

    def _deviations(self, statistics: Statistics) -> list[Noise]:
        shared = self._errors.variances(statistics.reports).ravel()[self._bump_item]
        sizes = self._background.localised(statistics)
        return [
            self._static.deviation(self._background.static(statistics)),
            [self._tensor(np.sqrt(shared))],
            *(term.errors.deviation(sizes[term.errors]) for term in self._localised),
        ]

    def _findings(
        self, problem: Problem, solutions: Sequence[Solution], controls: Sequence[list[Noise]]
    ) -> Findings:
        """The mean's solution and control come first, and then the probes'."""
        cost, errors = problem.cost, self._errors

        def summed(which: slice) -> tuple[Array, NDArray[Any], Array, list[float]]:
            own, [shared], *flow = map(_mean_squares, zip(*controls[which], strict=True))
            bumps = np.bincount(self._bump_item, as_array(shared), errors.variances({}).size)
            squares = torch.stack([s.dual * cost.error for s in solutions[which]]).square_()
            residuals = as_array(squares.clamp_(max=LARGEST_SQUARE).mean(0))
            return self._static.pool(own), bumps, residuals, [float(part.sum()) for [part] in flow]

        jobs = [partial(summed, which) for which in (slice(1), slice(1, None))]
        static, bumps, residuals, members = zip(*side_by_side(self._like, jobs), strict=True)
        sums = errors.evidence(
            self._reports, problem.statistics.reports, problem.error, problem.spread, residuals
        )
        reports = Evidence(*(sums + bumps)[:, None])
        flows = {t.errors: (a, b) for t, a, b in zip(self._localised, *members, strict=True)}
        return Findings(Evidence(*static), errors.factors, reports, flows)

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._like)


def _mean_squares(samples: Sequence[Noise]) -> Noise:
    totals = [torch.zeros_like(part) for part in samples[0]]
    for sample in samples:
        for total, part in zip(totals, sample, strict=True):
            total.addcmul_(part, part, value=1 / len(samples))
    return totals
