"""The networks of a simulated flow, trained on its training runs as `firstguess train` would."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from firstguess.config.training import TrainSettings
from firstguess.core.bundle import read_bundle, restore
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import load_autoencoder
from firstguess.latent.ld_ensf import build_ldnet
from firstguess.latent.ldnet import Ldnet
from firstguess.training import autoencoder, ldnet
from firstguess.training.course import Course, follow
from firstguess.training.loop import Team
from firstguess.twin import design
from firstguess.twin.cache import cached
from firstguess.twin.cases import Case
from firstguess.twin.solver import simulate

_ALONE = Team(0, 1, torch.device("cpu"))


def trained_ldnet(case: Case, places: Tensor, cache: Path | None) -> Ldnet:
    solver, points = case.solver, ldnet.sample_points(math.prod(case.solver.grid.shape))

    def keep(fields: Tensor) -> Tensor:
        return torch.cat(
            [fields.flatten(2)[..., points].flatten(1), fields.flatten(1)[:, places]], 1
        )

    def runs(parameters: Tensor) -> ldnet.Runs:
        kept = simulate(solver, parameters, case.cycles, keep).flatten(0, 1)
        fields = kept[:, : -len(places)].unflatten(1, (len(solver.channels), -1))
        index = torch.arange(len(kept)).view(len(parameters), -1)
        return ldnet.Runs(fields, kept[:, -len(places) :], index, parameters)

    def course(settings: TrainSettings, split: design.Split) -> Course:
        network = Ldnet(solver.grid, solver.channels, settings.ldnet, len(places), 0)
        training = runs(split.training)
        ldnet.measure(network, places, training.fields)
        return ldnet.course(network, training, runs(split.validation), settings, _ALONE)

    shape = case.ldnet | {"steps": case.cycles + 1, "parameters": solver.parameters}
    stages = [{"updates": count, "learning_rate": 0.004} for count in case.updates[:2]]
    path = _train(case, places, cache, course, kind="ldnet", ldnet=shape, stages=stages, batch=16)
    bundle = read_bundle(path, "ldnet", solver.channels)
    return restore(bundle, path, lambda _: build_ldnet(bundle))


def trained_autoencoder(case: Case, places: Tensor, cache: Path | None) -> Autoencoder:
    solver = case.solver

    def course(settings: TrainSettings, split: design.Split) -> Course:
        network = Autoencoder(solver.grid, solver.channels, settings.autoencoder)

        def samples(parameters: Tensor) -> autoencoder.Samples:
            runs = simulate(solver, parameters, case.cycles, network.pyramid.inward.planes)
            index = torch.arange(len(runs) * runs.shape[1]).view(len(runs), -1)
            fields = runs.flatten(0, 1).permute(0, 2, 3, 1).contiguous()
            return autoencoder.Samples(fields, index.unfold(1, 2, 1).flatten(0, 1))

        training, held_out = samples(split.training), samples(split.validation)
        return autoencoder.course(network, training, held_out, places, settings, _ALONE)

    stages = [{"updates": case.updates[2], "learning_rate": 0.006}]
    keys = {"kind": "autoencoder", "autoencoder": case.autoencoder, "stages": stages, "batch": 8}
    path = _train(case, places, cache, course, **keys)
    return load_autoencoder(path, solver.grid, solver.channels)


def _train(
    case: Case,
    places: Tensor,
    cache: Path | None,
    course: Callable[[TrainSettings, design.Split], Course],
    **keys: Any,
) -> Path:
    def train(settings: TrainSettings) -> None:
        split = design.parameters(case.solver.parameters, case.runs)
        torch.manual_seed(settings.seed)
        follow(course(settings, split), settings, _ALONE, {"training": source})

    source = f"simulated: {case.runs} runs of {case.cycles} cycles of {case.solver}"
    observing = {
        "lattice": case.lattice,
        "noise": case.noise,
        "relative_noise": case.relative_noise,
    }
    settings = TrainSettings.model_validate(keys | observing)
    name = type(case.solver).__name__.lower()
    return cached(cache, name, f"{source} {places.tolist()}", settings, train)
