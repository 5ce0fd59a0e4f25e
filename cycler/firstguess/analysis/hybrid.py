"""The hybrid ensemble-variational analysis of the mean, which also learns its own errors.

    increment = static square root · v  +  Σ members (localisation · a) × perturbation
    cost      = |v|² + |a|² + |s|² + |(departure - H increment - soundings' errors · s) / error|²

Probes are simulated departures that go through the same solve. They show what the solution would be
like if the assumed errors were right, and how much of the background's error the analysis removes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.analysis import tails
from firstguess.analysis.preconditioner import Likeness, Preconditioner
from firstguess.analysis.solver import Cost, Solution, minimise
from firstguess.analysis.terms import EnsembleTerm, MatrixTerm, StaticTerm, Term
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.effects import Evidence
from firstguess.covariance.learning import Findings, Learner
from firstguess.covariance.reports import LARGEST_SQUARE, ReportErrors
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.synthesis import node_deviations, signs
from firstguess.observing.departures import Reports, as_array
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.superobs import merge

PROBES = 2
_TOLERANCE, _ROUGH = 0.1, 0.3  # of the mean's last solve and the probes', in the reports' errors
_NOISE_LEVELS = (0.3,)  # of the reverse diffusion's last steps, in background deviations

# Each band's noise times its deviation; and the members' part (channel, lat, lon), on their grid.
Parts = tuple[list[Tensor], Tensor | None]


@dataclass(frozen=True)
class Fit:
    used: Statistics  # those that the analysis was made with
    learned: Statistics  # for the next cycle
    weight: Floats  # (report,): its precision as a multiple of what its error gives
    static: list[Tensor]  # the static part of the increment, as in `Parts`
    # Given what some other increment adds to the superobs, the increment for what that leaves.
    increment: Callable[[Tensor | None], Parts]
    # For each probe, its error before and after the analysis.
    trials: list[tuple[Parts, Parts]]

    @classmethod
    def of_nothing(cls, statistics: Statistics) -> Fit:
        return cls(statistics, statistics, np.zeros(0), [], lambda seen: ([], None), [])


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
        ensemble: EnsembleTerm | None,
        iterations: int,
        heavy_tails: bool,
    ) -> None:
        self._reports, self._background = reports, background
        self._static, self._ensemble = static, ensemble
        self._iterations, self._heavy_tails = iterations, heavy_tails
        self._like = background.mean.values
        self._errors = ReportErrors(reports.table)
        bumps, self._bump_item = self._errors.shared()
        self._terms: list[Term] = [static, MatrixTerm(csr_array(reports.averaging @ bumps))]
        self._terms += [ensemble] if ensemble else []
        profile = np.zeros(len(reports.superobs), np.int64)
        profile[reports.superob] = self._errors.profile
        self._preconditioner = Preconditioner(
            reports.superobs, background.basis, static.weights, profile
        )

    def fit(self, learner: Learner, random: np.random.Generator) -> Fit:
        problem = self._problem(learner.statistics, self._reports.weight)
        mean = self._solve(problem, problem.departure, None, math.inf)
        probes = [self._probe(problem, random) for _ in range(PROBES)]
        levels = [*_NOISE_LEVELS, *[0.0] * learner.rounds] if self._heavy_tails else []
        for later in reversed(range(max(len(levels), learner.rounds))):
            weight = self._weights(problem, mean, levels.pop(0)) if levels else problem.weight
            if self._heavy_tails or learner.statistics is not problem.statistics:
                problem = self._problem(learner.statistics, weight, problem)
            mean = self._solve(problem, problem.departure, mean, math.inf if later else _TOLERANCE)
            if later < learner.rounds:
                for probe in probes:
                    target = problem.cost.forward(probe.truth) + probe.noise * problem.cost.error
                    tolerance = math.inf if later else _ROUGH
                    probe.solution = self._solve(problem, target, probe.solution, tolerance)
                learner.learn(self._findings(problem, mean, [p.solution for p in probes]))

        def increment(seen: Tensor | None) -> Parts:
            own = mean
            if seen is not None:
                own = self._solve(problem, problem.departure - seen, mean, _TOLERANCE)
            return self._parts(problem.cost, problem.cost.adjoint(own.dual))

        control = problem.cost.adjoint(mean.dual) * problem.cost.deviation
        static = self._static.expand(control[: self._static.size])
        trials = [self._trial(problem, probe) for probe in probes]
        return Fit(problem.statistics, learner.lasting, problem.weight, static, increment, trials)

    def _solve(
        self, problem: _Problem, target: Tensor, last: Solution | None, tolerance: float
    ) -> Solution:
        start = Solution.start(problem.cost, target, last)
        return minimise(problem.cost, target, start, self._iterations, tolerance)

    def _probe(self, problem: _Problem, random: np.random.Generator) -> _Probe:
        static, rest = problem.cost.deviation.tensor_split([self._static.size])
        whole = [signs(own, random) for own in self._static.expand(static)]
        truth = torch.cat([*self._static.select(whole), signs(rest, random)])
        noise = self._tensor(random.standard_normal(len(problem.departure)))
        return _Probe(whole, truth, noise, Solution.start(problem.cost, noise))

    def _trial(self, problem: _Problem, probe: _Probe) -> tuple[Parts, Parts]:
        cost, deviations = problem.cost, self._node_deviations(problem.statistics)
        error = [own * deviation for own, deviation in zip(probe.whole, deviations, strict=True)]
        found, members = self._parts(cost, cost.adjoint(probe.solution.dual))
        left = [a - b for a, b in zip(error, found, strict=True)]
        flow = self._parts(cost, probe.truth)[1]
        return (error, flow), (left, None if flow is None or members is None else flow - members)

    def _weights(self, problem: _Problem, mean: Solution, noise: float) -> Floats:
        """Each report is judged by the analysis that would have been made without its superob."""
        reports, error = self._reports, as_array(problem.cost.error)
        # The diagonal of the inverse covariance gives every leave-one-out estimate at once.
        left_out = error**2 / problem.cost.root.matrix.power(2).sum(0).clip(max=1)
        estimate = as_array(problem.departure) - as_array(mean.dual) * left_out
        unknown = (left_out - error**2)[reports.superob]
        unknown += (reports.stray**2 + noise**2) * problem.spread**2
        own = np.hypot(self._errors.own(problem.statistics.reports), reports.staleness)
        miss = reports.table.value - estimate[reports.superob]
        return tails.weights(miss / own, unknown / own**2, self._errors.class_of)

    def _parts(self, cost: Cost, control: Tensor) -> Parts:
        static, _, *members = cost.split(control * cost.deviation)
        flow = self._ensemble.fields(members[0]) if self._ensemble else None
        return self._static.expand(static), flow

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
            likeness, deviation = (
                self._preconditioner.likeness(variance),
                self._deviation(statistics),
            )
        flow = np.zeros(len(error))
        if self._ensemble:
            flow = self._background.ensemble_weight(statistics) * as_array(self._ensemble.variance)
        shared = reports.averaging @ errors.shared_deviations(statistics.reports)
        root = self._preconditioner.root(likeness, error, shared, flow)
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
        if self._ensemble:
            size = self._background.ensemble_weight(statistics) ** 0.5
            parts.append(self._like.new_full((self._ensemble.size,), size))
        return torch.cat(parts)

    def _findings(self, problem: _Problem, mean: Solution, probes: list[Solution]) -> Findings:
        cost, errors = problem.cost, self._errors
        static, residuals, bumps, members = [], [], [], []
        for solutions in ([mean], probes):
            control = torch.stack([cost.adjoint(s.dual) for s in solutions]).square_().mean(0)
            own, shared, *flow = cost.split(control)
            static.append(self._static.pool(own))
            bumps.append(np.bincount(self._bump_item, as_array(shared), errors.variances({}).size))
            members.append(float(sum(part.sum() for part in flow)))
            squares = torch.stack([s.dual * cost.error for s in solutions]).square_()
            residuals.append(as_array(squares.clamp_(max=LARGEST_SQUARE).mean(0)))
        sums = errors.evidence(
            self._reports, problem.statistics.reports, problem.error, problem.spread, residuals
        )
        reports = Evidence(*(sums + bumps)[:, None])
        return Findings(Evidence(*static), errors.factors, reports, (members[0], members[1]))

    def _tensor(self, array: Floats) -> Tensor:
        return torch.from_numpy(array).to(self._like)
