"""Twins of a flow with uncertain parameters, seen at a few points."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from firstguess.analysis.method import Analysis
from firstguess.config.cycle import LatentSettings
from firstguess.core.errors import unknown
from firstguess.latent.ld_ensf import Latent, LdEnsf
from firstguess.observing.observed import Observed
from firstguess.training.course import generator_for
from firstguess.training.networks import every_channel, lattice
from firstguess.twin import design, methods
from firstguess.twin.cases import CASES, Case
from firstguess.twin.experiment import MAX_CYCLES, forecast
from firstguess.twin.options import Size
from firstguess.twin.reports import observe, stations
from firstguess.twin.solver import Augmented, simulate
from firstguess.twin.trained import trained_autoencoder, trained_ldnet
from firstguess_obsproc.errors import InputError

METHODS = (*methods.METHODS, "ld-ensf", "ld-ensf-published")


@dataclass(frozen=True)
class Truth:
    fields: Tensor  # (cycle, channel, lat, lon), from the start
    parameters: Tensor

    @cached_property
    def units(self) -> tuple[Tensor, Tensor]:
        """Each channel's deviation and mean."""
        return torch.std_mean(self.fields, (0, 2, 3), keepdim=True)

    def relative(self, error: Tensor, cycle: int) -> float:
        """The papers' measure: a norm over the truth's, with channels in standard units."""
        deviation, mean = self.units
        return float((error / deviation).norm() / ((self.fields[cycle] - mean) / deviation).norm())


@dataclass(frozen=True)
class Outcome:
    means: Tensor  # like the truth's fields
    last: Tensor  # (member, channel, lat, lon)
    parameters: Tensor  # (member, parameter)
    seconds: float  # online: forecasts, analyses and the last fields


def run(name: str, method: str, seed: int, size: Size) -> dict[str, Any]:
    case = CASES[name][size.preset]
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    test = design.parameters(case.solver.parameters, case.runs).test
    if (size.truths or 0) > len(test):
        raise InputError(f"this size has {len(test)} held-out runs: lower --truths")
    case = replace(case, members=size.members or case.members)
    return score(case, method, seed, test[: size.truths or case.truths], size)


def score(case: Case, method: str, seed: int, parameters: Tensor, size: Size) -> dict[str, Any]:
    """Means over truths with these parameters. Every method has the same members and reports."""
    solver, model = case.solver, Augmented(case.solver)
    points = lattice(solver.grid, *case.lattice)
    if size.scattered:
        everywhere = torch.randperm(math.prod(solver.grid.shape), generator=generator_for(0))
        points = everywhere[: len(points)]
    places = every_channel(points, solver.grid, solver.channels)
    analysis: Analysis
    if method.startswith("ld-ensf"):
        settings = methods.PUBLISHED if method.endswith("published") else LatentSettings()
        analysis = LdEnsf(trained_ldnet(case, places, size.cache), settings)
    else:
        analysis = methods.choose(
            method, model, case.tuning, lambda: trained_autoencoder(case, places, size.cache)
        )
    first = 2 * torch.rand(case.members, solver.parameters, generator=generator_for(seed)) - 1

    rows, outcome = [], None
    for number, truth in enumerate(_truths(case, parameters)):
        network = stations(places, solver.grid, case.noise * truth.units[0].flatten())
        start = seed * MAX_CYCLES + number * len(truth.fields)
        reports = [
            observe(network, fields[None], start + cycle, case.relative_noise)
            for cycle, fields in enumerate(truth.fields)
        ]
        if isinstance(analysis, LdEnsf):
            outcome = _in_latent_space(analysis, first, reports, start)
        elif method != "none" or outcome is None:
            outcome = _with_solver(model, analysis, first, reports, start)
        rows.append(_scores(truth, outcome, first))
        if isinstance(analysis, LdEnsf):
            exact = analysis.network.dynamics.run(truth.parameters[None], len(reports))[0]
            rows[-1]["ldnet_rmse"] = _mean_error(truth, analysis.decode(exact))
    sizes = {
        "dimension": len(solver.channels) * math.prod(solver.grid.shape),
        "members": case.members,
        "cycles": case.cycles,
        "truths": len(rows),
    }
    return sizes | {key: sum(row[key] for row in rows) / len(rows) for key in rows[0]}


def _truths(case: Case, parameters: Tensor) -> Iterator[Truth]:
    for some in parameters.split(10):
        yield from map(Truth, simulate(case.solver, some, case.cycles), some)


def _with_solver(
    model: Augmented, analysis: Analysis, first: Tensor, reports: Sequence[Observed], seed: int
) -> Outcome:
    ensemble, count, means = model.start(first), len(model.solver.channels), []
    start = perf_counter()
    for cycle, observed in enumerate(reports):
        ensemble = forecast(model, ensemble) if cycle else ensemble
        ensemble = analysis(ensemble, observed, seed + cycle)
        means.append(ensemble.values[:, :count].mean(0))
    last, seconds = ensemble.values[:, :count], perf_counter() - start
    # The solver takes no parameter beyond its range, however far inflation has carried it.
    return Outcome(torch.stack(means), last, model.parameters(ensemble).clamp(-1, 1), seconds)


@torch.inference_mode()
def _in_latent_space(
    analysis: LdEnsf, first: Tensor, reports: Sequence[Observed], seed: int
) -> Outcome:
    network = analysis.network
    analysis.decode(network.dynamics.before(first[:1]))  # makes the modes, which is done offline
    start, history = perf_counter(), [Latent(network.dynamics.before(first))]
    for cycle, observed in enumerate(reports):
        history.append(analysis.advance(history[-1], observed.value, seed + cycle))
    analysis.decode_mean(history[-1].joint)
    seconds, joint = perf_counter() - start, history[-1].joint
    means = torch.stack([analysis.decode_mean(latent.joint) for latent in history[1:]])
    return Outcome(means, analysis.decode(joint), joint[:, network.shape.latent :], seconds)


def _mean_error(truth: Truth, fields: Tensor) -> float:
    errors = [truth.relative(error, cycle) for cycle, error in enumerate(fields - truth.fields)]
    return sum(errors) / len(errors)


def _scores(truth: Truth, outcome: Outcome, first: Tensor) -> dict[str, float]:
    def distance(members: Tensor) -> float:
        """As a share of each parameter's range."""
        return float((members.mean(0) - truth.parameters).square().mean().sqrt() / 2)

    return {
        "rmse": truth.relative(outcome.means[-1] - truth.fields[-1], -1),
        "spread": truth.relative(outcome.last.std(0), -1),
        "seconds": outcome.seconds,
        "mean_rmse": _mean_error(truth, outcome.means),
        "first_parameter_error": distance(first),
        "parameter_error": distance(outcome.parameters),
    }
