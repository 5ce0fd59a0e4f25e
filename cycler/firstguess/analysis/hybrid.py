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

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.analysis import tails
from firstguess.analysis.preconditioner import Likeness, Preconditioner
from firstguess.analysis.solver import Cost, Solution, Tolerance, minimise
from firstguess.analysis.terms import LocalisedTerm, MatrixTerm, StaticTerm, Term
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.effects import Evidence
from firstguess.covariance.learning import Findings, Learner
from firstguess.covariance.reports import LARGEST_SQUARE, ReportErrors
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.synthesis import node_deviations, signs
from firstguess.observing.departures import Reports, as_array
from firstguess_kernels.backend import side_by_side
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.superobs import merge

PROBES = 2
_FINAL, _PROBING, _ON_THE_WAY = Tolerance(0.05, 0.15), Tolerance(0.05, 0.5), Tolerance(0.1)
_NOISE_LEVELS = (0.3,)  # of the reverse diffusion's last steps, in background deviations

# Each band's noise times its deviation; and the other terms' (channel, lat, lon), on their grid.
Parts = tuple[list[Tensor], Tensor | None]


@dataclass(frozen=True)
class Fit:
    used: Statistics  # those that the analysis was made with
    learned: Statistics  # for the next cycle
    weight: Floats  # (report,): its precision as a multiple of what its error gives
    increment: Parts
    trials: list[tuple[Parts, Parts]]  # each probe's error before and after the analysis
    # Given what some other increment adds to the superobs, the increment for what that leaves.
    # It holds on to all of the solve's memory.
    remainder: Callable[[Tensor], Parts] | None = None

    @classmethod
    def of_nothing(cls, statistics: Statistics) -> Fit:
        return cls(statistics, statistics, np.zeros(0), ([], None), [])


@dataclass(frozen=True)
class _Problem:
    """The Gaussian problem for one choice of errors."""

    statistics: Statistics
    weight: Floats  # (report,)
    error: Floats  # (report,): its own, with that weight
    spread: Floats  # (report,): the background's
    likeness: Likeness
    cost: Cost
    departure: Tensor  # (superob,)


@dataclass
class _Probe:
    whole: list[Tensor]  # each band's noise, also where nothing observes it
    truth: Tensor  # (control,)
    noise: Tensor  # (superob,)
    solution: Solution


class Hybrid:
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
            reports.superobs, background.basis, static.weights, profile
        )

    def fit(self, learner: Learner, random: np.random.Generator) -> Fit:
        problem = self._problem(learner.statistics, self._reports.weight)
        mean = self._solve(problem, problem.departure, None, _ON_THE_WAY)
        probes = [self._probe(problem, random) for _ in range(PROBES)]
        levels = [*_NOISE_LEVELS, *[0.0] * learner.rounds] if self._heavy_tails else []
        for later in reversed(range(max(len(levels), learner.rounds))):
            weight = self._weights(problem, mean, levels.pop(0)) if levels else problem.weight
            if self._heavy_tails or learner.statistics is not problem.statistics:
                problem = self._problem(learner.statistics, weight, problem)
            final, probing = (_ON_THE_WAY, _ON_THE_WAY) if later else (_FINAL, _PROBING)
            jobs = [partial(self._solve, problem, problem.departure, mean, final)]
            if later >= learner.rounds:
                mean = jobs[0]()
                continue
            jobs += [partial(self._solve_probe, problem, probe, probing) for probe in probes]
            mean, *_ = solutions = side_by_side(self._like, jobs)
            adjoints = [partial(problem.cost.adjoint, solution.dual) for solution in solutions]
            controls = side_by_side(self._like, adjoints)
            learner.learn(self._findings(problem, solutions, controls))

        def remainder(seen: Tensor) -> Parts:
            own = self._solve(problem, problem.departure - seen, mean, _FINAL)
            return self._parts(problem.cost, problem.cost.adjoint(own.dual))

        increment = self._parts(problem.cost, controls[0])
        pairs = zip(probes, controls[1:], strict=True)
        trials = side_by_side(self._like, [partial(self._trial, problem, *own) for own in pairs])
        return Fit(
            problem.statistics, learner.lasting, problem.weight, increment, trials, remainder
        )

    def _solve(
        self, problem: _Problem, target: Tensor, last: Solution | None, tolerance: Tolerance
    ) -> Solution:
        start = Solution.start(problem.cost, target, last)
        return minimise(problem.cost, target, start, self._iterations, tolerance)

    def _probe(self, problem: _Problem, random: np.random.Generator) -> _Probe:
        static, rest = problem.cost.deviation.tensor_split([self._static.size])
        whole = [signs(own, random) for own in self._static.expand(static)]
        truth = torch.cat([*self._static.select(whole), signs(rest, random)])
        noise = self._tensor(random.standard_normal(len(problem.departure)))
        return _Probe(whole, truth, noise, Solution.start(problem.cost, noise))

    def _solve_probe(self, problem: _Problem, probe: _Probe, tolerance: Tolerance) -> Solution:
        target = problem.cost.forward(probe.truth) + probe.noise * problem.cost.error
        probe.solution = self._solve(problem, target, probe.solution, tolerance)
        return probe.solution

    def _trial(self, problem: _Problem, probe: _Probe, control: Tensor) -> tuple[Parts, Parts]:
        cost, deviations = problem.cost, self._node_deviations(problem.statistics)
        error = [own * deviation for own, deviation in zip(probe.whole, deviations, strict=True)]
        found, members = self._parts(cost, control)
        left = [a - b for a, b in zip(error, found, strict=True)]
        flow = self._parts(cost, probe.truth)[1]
        return (error, flow), (left, None if flow is None or members is None else flow - members)

    def _weights(self, problem: _Problem, mean: Solution, noise: float) -> Floats:
        """Each report is judged by the analysis that would have been made without its superob."""
        reports, error = self._reports, as_array(problem.cost.error)
        # The diagonal of the inverse covariance gives every leave-one-out estimate at once.
        root, dual = problem.cost.root.matrix, as_array(mean.dual)
        left_out = error**2 / np.bincount(root.indices, np.square(root.data)).clip(max=1)
        left_out = np.maximum(tails.credible(left_out, dual, reports.superobs.variable), error**2)
        estimate = as_array(problem.departure) - dual * left_out
        unknown = (left_out - error**2)[reports.superob]
        unknown += (reports.stray**2 + noise**2) * problem.spread**2
        own = np.hypot(self._errors.own(problem.statistics.reports), reports.staleness)
        miss = reports.table.value - estimate[reports.superob]
        return tails.weights(miss / own, unknown / own**2, self._errors.class_of)

    def _parts(self, cost: Cost, control: Tensor) -> Parts:
        static, _, *rest = cost.split(control * cost.deviation)
        flows = [term.errors.fields(own) for term, own in zip(self._localised, rest, strict=True)]
        return self._static.expand(static), torch.stack(flows).sum(0) if flows else None

    def _node_deviations(self, statistics: Statistics) -> list[Tensor]:
        background = self._background
        return node_deviations(background.basis, background.static(statistics), self._like)

    def _problem(
        self, statistics: Statistics, weight: Floats, last: _Problem | None = None
    ) -> _Problem:
        reports, errors = self._reports, self._errors
        own = np.hypot(errors.own(statistics.reports) / np.sqrt(weight), reports.staleness)
        share, error = merge(own, reports.superob, errors.correlation(statistics.reports))
        departure = np.bincount(reports.superob, share * reports.table.value).astype(float)
        if last and last.statistics is statistics:
            likeness, deviation = last.likeness, last.cost.deviation
        else:
            variance = self._background.added(statistics) + self._background.inherited
            likeness = self._preconditioner.likeness(variance)
            deviation = self._deviation(statistics)
        flow, decoded, sizes = np.zeros(len(error)), None, self._background.localised(statistics)
        for term in self._localised:
            patterns = sizes[term.errors] ** 0.5 * term.patterns
            flow += np.square(patterns).sum(1)
            if term.errors is self._background.decoded:  # The members have their static likeness.
                decoded = patterns, term.errors.length_km, term.errors.depth
        shared = reports.averaging @ errors.shared_deviations(statistics.reports)
        root = self._preconditioner.root(likeness, error, shared, flow, decoded)
        cost = Cost(self._terms, deviation, self._tensor(error), root)
        return _Problem(
            statistics,
            weight,
            own,
            likeness.spread[reports.superob],
            likeness,
            cost,
            self._tensor(departure),
        )

    def _deviation(self, statistics: Statistics) -> Tensor:
        """Of the control."""
        parts = self._static.deviations(self._background.static(statistics), self._like)
        shared = self._errors.variances(statistics.reports).ravel()[self._bump_item]
        parts.append(self._tensor(np.sqrt(shared)))
        sizes = self._background.localised(statistics)
        parts += [self._like.new_full((t.size,), sizes[t.errors] ** 0.5) for t in self._localised]
        return torch.cat(parts)

    def _findings(
        self, problem: _Problem, solutions: list[Solution], controls: list[Tensor]
    ) -> Findings:
        """The mean's solution and control come first, and then the probes'."""
        cost, errors = problem.cost, self._errors
        static, residuals, bumps, members = [], [], [], []
        for which in (slice(1), slice(1, None)):
            control = torch.stack(controls[which]).square_().mean(0)
            own, shared, *flow = cost.split(control)
            static.append(self._static.pool(own))
            bumps.append(np.bincount(self._bump_item, as_array(shared), errors.variances({}).size))
            members.append([float(part.sum()) for part in flow])
            squares = torch.stack([s.dual * cost.error for s in solutions[which]]).square_()
            residuals.append(as_array(squares.clamp_(max=LARGEST_SQUARE).mean(0)))
        sums = errors.evidence(
            self._reports, problem.statistics.reports, problem.error, problem.spread, residuals
        )
        reports = Evidence(*(sums + bumps)[:, None])
        flows = {t.errors: (a, b) for t, a, b in zip(self._localised, *members, strict=True)}
        return Findings(Evidence(*static), errors.factors, reports, flows)

    def _tensor(self, array: Floats) -> Tensor:
        return torch.from_numpy(array).to(self._like)
