"""Twins of a flow with uncertain parameters, seen at a few points."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from firstguess.analysis.method import Analysis
from firstguess.config.cycle import LatentSettings
from firstguess.core.errors import unknown
from firstguess.core.progress import track
from firstguess.core.state import State
from firstguess.forecast.model import Model
from firstguess.forecast.persistence import Persistence
from firstguess.latent.ld_ensf import Latent, LdEnsf
from firstguess.observing.observed import Observed
from firstguess.training.networks import every_channel, lattice
from firstguess.training.plan import generator_for
from firstguess.twin import methods
from firstguess.twin.cases import CASES, Case
from firstguess.twin.experiment import MAX_CYCLES, START, Experiment, cycle
from firstguess.twin.interpolation import OptimalInterpolation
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
    means: Tensor  # the fields of the scored cycles
    last: Tensor  # (member, channel, lat, lon)
    parameters: Tensor  # (member, parameter)
    seconds: float  # online: forecasts, analyses and the last fields


def run(name: str, method: str, seed: int, size: Size) -> dict[str, Any]:
    """Scores are means over held-out truths. Every method has the same members and reports."""
    case = CASES[name][size.preset]
    if size.updates:
        case = replace(case, updates=tuple(min(count, size.updates) for count in case.updates))
    solver, test, members = case.solver, case.split().test, size.members or case.members
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if (size.truths or 0) > len(test):
        raise InputError(f"this size has {len(test)} held-out runs: lower --truths")
    points = lattice(solver.grid, *case.lattice)
    if size.scattered:
        everywhere = torch.randperm(math.prod(solver.grid.shape), generator=generator_for(0))
        points = everywhere[: len(points)]
    places = every_channel(points, solver.grid, solver.channels)
    model, analysis = _method(method, case, places, size.cache)
    first = 2 * torch.rand(members, solver.parameters, generator=generator_for(seed)) - 1

    # The papers' LDNet takes a second to decode a field, so only every tenth cycle counts.
    cycles = range(case.cycles, -1, -10 if case.papers else -1)[::-1]
    rows, outcome, scored = [], None, test[: size.truths or case.truths]
    for number, truth in enumerate(track(_truths(case, scored), "truths", len(scored))):
        network = stations(places, solver.grid, case.noise * truth.units[0].flatten())
        start, noise = seed * MAX_CYCLES + number * len(truth.fields), case.relative_noise
        if isinstance(analysis, LdEnsf):
            fields = enumerate(truth.fields.split(1), start)
            reports = [observe(network, values, own, noise) for own, values in fields]
            outcome = _in_latent_space(analysis, first, reports, start, cycles)
        elif method != "none" or outcome is None:  # A free run is the same for every truth.
            states = (
                State(values, solver.grid, solver.channels, START + k * solver.step)
                for k, values in enumerate(truth.fields.split(1))
            )
            ensemble, count = Augmented(solver).start(first), len(truth.fields)
            experiment = Experiment(model, ensemble, states, count, network, start, noise)
            outcome = _cycled(experiment, analysis, cycles)
        rows.append(_scores(truth, outcome, first, cycles))
        if isinstance(analysis, LdEnsf):
            exact = analysis.network.dynamics.run(truth.parameters[None], len(truth.fields))[0]
            rows[-1]["ldnet_rmse"] = _mean_error(truth, analysis.decode(exact[cycles]), cycles)
    dimension = len(solver.channels) * math.prod(solver.grid.shape)
    sizes = {"dimension": dimension, "members": members, "cycles": case.cycles, "truths": len(rows)}
    return sizes | {key: sum(row[key] for row in rows) / len(rows) for key in rows[0]}


def _method(name: str, case: Case, places: Tensor, cache: Path | None) -> tuple[Model, Analysis]:
    solver, model = case.solver, Augmented(case.solver)
    if name == "oi":
        training = case.split().training
        runs = track(_truths(case, training), "training runs", len(training))
        # Only a seventh of their states fits in memory.
        samples = torch.cat([run.fields[k % 7 :: 7].clone() for k, run in enumerate(runs)])
        analysis = OptimalInterpolation(samples, solver.grid, places, case.oi_km)
        still = Persistence(model.grid, model.channels, model.step)
        return still, methods.on_fields(analysis, len(solver.channels))
    if name.startswith("ld-ensf"):
        settings = methods.PUBLISHED if name.endswith("published") else LatentSettings()
        return model, LdEnsf(trained_ldnet(case, places, cache), settings)
    trained = partial(trained_autoencoder, case, places, cache)
    return model, methods.choose(name, model, case.tuning, trained)


def _truths(case: Case, parameters: Tensor) -> Iterator[Truth]:
    for some in parameters.split(10):
        yield from map(Truth, simulate(case.solver, some, case.cycles), some)


def _cycled(experiment: Experiment, analysis: Analysis, cycles: range) -> Outcome:
    means, start = [], perf_counter()
    for truth, ensemble in cycle(experiment, analysis):
        fields, parameters = ensemble.values.tensor_split([len(truth.channels)], 1)
        means.append(fields.mean(0))
    seconds = perf_counter() - start
    # The solver takes no parameter beyond its range, however far inflation has carried it.
    parameters = parameters.mean((2, 3)).clamp(-1, 1)
    return Outcome(torch.stack(means)[cycles], fields, parameters, seconds)


@torch.inference_mode()
def _in_latent_space(
    analysis: LdEnsf, first: Tensor, reports: Sequence[Observed], seed: int, cycles: range
) -> Outcome:
    network = analysis.network
    analysis.decode(network.dynamics.before(first[:1]))  # makes the modes, which is done offline
    start, history = perf_counter(), [Latent(network.dynamics.before(first))]
    for own, observed in enumerate(reports, seed):
        history.append(analysis.advance(history[-1], observed.value, own))
    analysis.decode_mean(history[-1].joint)
    seconds, joint = perf_counter() - start, history[-1].joint
    means = torch.stack([analysis.decode_mean(history[k + 1].joint) for k in cycles])
    last = analysis.ensemble(history[-1], seed + len(reports) - 1)
    return Outcome(means, last, joint[:, network.shape.latent :], seconds)


def _mean_error(truth: Truth, fields: Tensor, cycles: range) -> float:
    errors = [truth.relative(x - truth.fields[k], k) for k, x in zip(cycles, fields, strict=True)]
    return sum(errors) / len(errors)


def _scores(truth: Truth, outcome: Outcome, first: Tensor, cycles: range) -> dict[str, float]:
    def distance(members: Tensor) -> float:
        """As a share of each parameter's range."""
        return float((members.mean(0) - truth.parameters).square().mean().sqrt() / 2)

    return {
        "rmse": truth.relative(outcome.means[-1] - truth.fields[-1], -1),
        "spread": truth.relative(outcome.last.std(0), -1),
        "seconds": outcome.seconds,
        "mean_rmse": _mean_error(truth, outcome.means, cycles),
        "first_parameter_error": distance(first),
        "parameter_error": distance(outcome.parameters),
    }
