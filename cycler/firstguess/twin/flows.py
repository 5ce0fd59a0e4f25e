"""Twins of a flow with uncertain parameters, seen at a few points."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from firstguess import InputError
from firstguess.api.dynamics import LatentDynamics
from firstguess.core.progress import track
from firstguess.training.networks import every_channel, lattice
from firstguess.training.plan import generator_for
from firstguess.twin import methods
from firstguess.twin.cases import CASES, Flow
from firstguess.twin.experiment import MAX_CYCLES, Analysis, Experiment, cycle
from firstguess.twin.interpolation import OptimalInterpolation
from firstguess.twin.options import Options
from firstguess.twin.solver import augmented, forecast, simulate
from firstguess.twin.trained import trained_autoencoder, trained_ldnet

METHODS = (*methods.METHODS, "ld-ensf", "ld-ensf-published")


@dataclass(frozen=True)
class TrueRun:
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
class Estimate:
    means: Tensor  # the fields of the scored cycles
    last: Tensor  # (member, channel, lat, lon)
    parameters: Tensor  # (member, parameter)
    seconds: float  # online: forecasts, analyses and the last fields


def run(name: str, method: str, seed: int, options: Options) -> dict[str, Any]:
    """Scores are means over held-out truths. Every method has the same members and reports."""
    case = CASES[name][options.preset]
    if options.updates:
        case = replace(case, updates=tuple(min(count, options.updates) for count in case.updates))
    solver, test, members = case.solver, case.split().test, options.members or case.members
    if (options.truths or 0) > len(test):
        raise InputError(f"this size has {len(test)} held-out runs: lower --truths")
    points = lattice(solver.grid, *case.lattice)
    if options.scattered:
        everywhere = torch.randperm(math.prod(solver.grid.shape), generator=generator_for(0))
        points = everywhere[: len(points)]
    places = every_channel(points, solver.grid, solver.channels)
    channel = places // math.prod(solver.grid.shape)
    analysis = _method(method, case, places, options.cache)
    guesses = 2 * torch.rand(members, solver.parameters, generator=generator_for(seed)) - 1

    # The papers' LDNet takes a second to decode a field, so only every tenth cycle counts.
    cycles = range(case.cycles, -1, -10 if case.papers else -1)[::-1]
    rows, estimate, scored = [], None, test[: options.truths or case.truths]
    model = (lambda members, _: members) if method == "oi" else partial(forecast, solver)
    for number, truth in enumerate(track(_truths(case, scored), "truths", len(scored))):
        count, error = len(truth.fields), case.noise * truth.units[0].take(channel)
        observing = (places, error, seed * MAX_CYCLES + number * count, case.relative_noise)
        experiment = Experiment(model, guesses, truth.fields, count, *observing)
        if isinstance(analysis, LatentDynamics):
            score = "paired" if method.endswith("published") else "calibrated"
            estimate = _in_latent_space(experiment, analysis, score, cycles)
        elif method != "none" or estimate is None:  # A free run is the same for every truth.
            ensemble = augmented(solver.start(guesses), guesses)
            estimate = _cycled(replace(experiment, members=ensemble), analysis, cycles)
        rows.append(_scores(truth, estimate, guesses, cycles))
        if isinstance(analysis, LatentDynamics):
            rows[-1]["ldnet_rmse"] = _mean_error(truth, _free(analysis, truth, cycles), cycles)
    dimension = len(solver.channels) * math.prod(solver.grid.shape)
    sizes = {"dimension": dimension, "members": members, "cycles": case.cycles, "truths": len(rows)}
    return sizes | {key: sum(row[key] for row in rows) / len(rows) for key in rows[0]}


def _method(name: str, case: Flow, places: Tensor, cache: Path | None) -> Analysis | LatentDynamics:
    solver = case.solver
    if name == "oi":
        runs = simulate(solver, case.split().training, case.cycles)
        # Every seventh state is taken, for all would not fit in memory.
        samples = torch.cat([run[k % 7 :: 7].clone() for k, run in enumerate(runs)])
        analysis = OptimalInterpolation(samples, solver.grid, places, case.oi_km)
        return methods.on_fields(analysis, len(solver.channels))
    if name.startswith("ld-ensf"):
        return trained_ldnet(case, places, cache)
    trained = partial(trained_autoencoder, case, places, cache)
    return methods.choose(name, solver.grid, places, case.tuning, trained)


def _truths(case: Flow, parameters: Tensor) -> Iterator[TrueRun]:
    return map(TrueRun, simulate(case.solver, parameters, case.cycles), parameters)


def _cycled(experiment: Experiment, analysis: Analysis, cycles: range) -> Estimate:
    means, start = [], perf_counter()
    for truth, members in cycle(experiment, analysis):
        fields, parameters = members.tensor_split([len(truth)], 1)
        means.append(fields.mean(0))
    seconds = perf_counter() - start
    # The solver takes no parameter beyond its range, however far inflation has carried it.
    parameters = parameters.mean((2, 3)).clamp(-1, 1)
    return Estimate(torch.stack(means)[cycles], fields, parameters, seconds)


@torch.inference_mode()
def _in_latent_space(
    experiment: Experiment, dynamics: LatentDynamics, score: str, cycles: range
) -> Estimate:
    """The experiment's members are parameters."""
    truths = enumerate(experiment.truths, experiment.seed)
    reports = {seed: experiment.reports(truth, seed)[0] for seed, truth in truths}
    start, history = perf_counter(), [dynamics.start(experiment.members)]
    for seed, y in reports.items():
        history.append(dynamics.advance(history[-1], y, seed, score=score))
    dynamics.mean(last := history[-1])
    seconds = perf_counter() - start
    means = torch.stack([dynamics.mean(history[k + 1]) for k in cycles])
    members = dynamics.members(last, seed if score == "calibrated" else None)
    return Estimate(means, members, dynamics.parameters(last), seconds)


def _free(dynamics: LatentDynamics, truth: TrueRun, cycles: range) -> Tensor:
    """The LDNet's fields, given the true parameters."""
    history = [dynamics.start(truth.parameters[None])]
    for _ in truth.fields:
        history.append(dynamics.advance(history[-1]))
    return torch.stack([dynamics.mean(history[k + 1]) for k in cycles])


def _mean_error(truth: TrueRun, fields: Tensor, cycles: range) -> float:
    errors = [truth.relative(x - truth.fields[k], k) for k, x in zip(cycles, fields, strict=True)]
    return sum(errors) / len(errors)


def _scores(truth: TrueRun, estimate: Estimate, guesses: Tensor, cycles: range) -> dict[str, float]:
    def distance(members: Tensor) -> float:
        """As a share of each parameter's range."""
        return float((members.mean(0) - truth.parameters).square().mean().sqrt() / 2)

    return {
        "rmse": truth.relative(estimate.means[-1] - truth.fields[-1], -1),
        "spread": truth.relative(estimate.last.std(0), -1),
        "seconds": estimate.seconds,
        "mean_rmse": _mean_error(truth, estimate.means, cycles),
        "first_parameter_error": distance(guesses),
        "parameter_error": distance(estimate.parameters),
    }
