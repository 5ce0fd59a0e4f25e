"""The twins' networks, which are trained on first use and then kept in a cache."""

from __future__ import annotations

import fcntl
import hashlib
import logging
import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from firstguess.config.training import AutoencoderSettings, LdnetSettings, TrainSettings
from firstguess.core.bundle import read_bundle, restore
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.ld_ensf import build_ldnet
from firstguess.latent.ldnet import Ldnet
from firstguess.training import autoencoder, ldnet
from firstguess.training.loop import ProcessGroup
from firstguess.training.plan import Plan, follow
from firstguess.twin import papers
from firstguess.twin.cases import Case, Split
from firstguess.twin.solver import simulate
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)

_ALONE = ProcessGroup(0, 1, torch.device("cpu"))


def trained_ldnet(case: Case, places: Tensor, cache: Path | None) -> Ldnet:
    solver, points = case.solver, ldnet.sample_points(math.prod(case.solver.grid.shape))

    def keep(fields: Tensor) -> Tensor:
        sampled = fields.flatten(2)[..., points].flatten(1)
        return torch.cat([sampled, fields.flatten(1)[:, places]], 1)

    def runs(parameters: Tensor) -> ldnet.Runs:
        kept = simulate(solver, parameters, case.cycles, keep).flatten(0, 1)
        fields = kept[:, : -len(places)].unflatten(1, (len(solver.channels), -1))
        index = torch.arange(len(kept)).view(len(parameters), -1)
        return ldnet.Runs(fields, kept[:, -len(places) :], index, parameters)

    def build(shape: LdnetSettings) -> Ldnet:
        kind = papers.PointwiseLdnet if case.papers else Ldnet
        return kind(solver.grid, solver.channels, shape, len(places), 0)

    def plan(settings: TrainSettings, split: Split) -> Plan:
        network, training = build(settings.ldnet), runs(split.training)
        ldnet.measure(network, places, training.fields)
        make_plan = papers.ldnet_plan if case.papers else ldnet.plan
        return make_plan(network, training, runs(split.validation), settings, _ALONE)

    shape = case.ldnet | {"steps": case.cycles + 1, "parameters": solver.parameters}
    rates = (0.016 if case.papers else 0.004, 0.004)
    stages = [{"updates": case.updates[k], "learning_rate": rate} for k, rate in enumerate(rates)]
    path = _train(case, places, cache, plan, kind="ldnet", ldnet=shape, stages=stages, batch=16)
    bundle = read_bundle(path, "ldnet", solver.channels)
    return restore(
        bundle,
        path,
        lambda _: build(LdnetSettings(**shape)) if case.papers else build_ldnet(bundle),
    )


def trained_autoencoder(case: Case, places: Tensor, cache: Path | None) -> Autoencoder:
    solver, kind = case.solver, papers.ConvolutionalAutoencoder if case.papers else Autoencoder
    build = partial(kind, solver.grid, solver.channels, AutoencoderSettings(**case.autoencoder))

    def plan(settings: TrainSettings, split: Split) -> Plan:
        network = build()

        def samples(parameters: Tensor) -> autoencoder.Samples:
            runs = simulate(solver, parameters, case.cycles, network.pyramid.inward.planes)
            index = torch.arange(len(runs) * runs.shape[1]).view(len(runs), -1)
            fields = runs.flatten(0, 1).permute(0, 2, 3, 1).contiguous()
            return autoencoder.Samples(fields, index.unfold(1, 2, 1).flatten(0, 1))

        training, held_out = samples(split.training), samples(split.validation)
        return autoencoder.plan(network, training, held_out, places, settings, _ALONE)

    stages = [{"updates": case.updates[2], "learning_rate": 0.006}]
    keys = {"kind": "autoencoder", "autoencoder": case.autoencoder, "stages": stages, "batch": 8}
    path = _train(case, places, cache, plan, **keys)
    return restore(read_bundle(path, "autoencoder", solver.channels), path, lambda _: build())


def _train(
    case: Case,
    places: Tensor,
    cache: Path | None,
    plan: Callable[[TrainSettings, Split], Plan],
    **keys: Any,
) -> Path:
    def train(settings: TrainSettings) -> None:
        torch.manual_seed(settings.seed)
        follow(plan(settings, case.split()), settings, _ALONE, {"training": source})

    source = f"simulated: {case.runs} runs of {case.cycles} cycles of {case.solver}"
    keys |= {"lattice": case.lattice, "noise": case.noise, "relative_noise": case.relative_noise}
    settings = TrainSettings.model_validate(keys)
    name = type(case.solver).__name__.lower() + "-papers" * case.papers
    return cached(cache, name, f"{source} {places.tolist()}", settings, train)


def cached(
    folder: Path | None,
    name: str,
    data: str,
    settings: TrainSettings,
    train: Callable[[TrainSettings], object],
) -> Path:
    """The bundle of these settings and this description of the data, trained if it is not there."""
    folder = folder or Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "firstguess")
    recipe = settings.model_dump_json(exclude={"out", "archive", *settings.foreign_keys}) + data
    digest = hashlib.sha256(recipe.encode()).hexdigest()[:12]
    path = folder / f"{name}-{settings.kind}-{digest}.safetensors"
    if path.exists():
        return path
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = path.with_suffix(".lock").open("w")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; choose another --cache") from None
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Another process may be training the same one.
        if not path.exists():
            log.info("training %s; a stopped training goes on where it was", path)
            train(settings.model_copy(update={"out": path}))
    return path
