"""The twins' networks, which are trained on first use and then kept in a cache."""

from __future__ import annotations

import fcntl
import hashlib
import logging
import os
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from firstguess import InputError, train_autoencoder, train_ldnet
from firstguess.api.dynamics import LatentDynamics
from firstguess.config.training import AutoencoderSettings, LdnetSettings, TrainSettings
from firstguess.core.bundle import read_bundle, restore
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.ld_ensf import build_ldnet
from firstguess.latent.ldnet import Ldnet
from firstguess.twin import papers
from firstguess.twin.cases import Flow
from firstguess.twin.solver import simulate

log = logging.getLogger(__name__)


def trained_ldnet(case: Flow, places: Tensor, cache: Path | None) -> LatentDynamics:
    solver, kind = case.solver, papers.PointwiseLdnet if case.papers else Ldnet
    shape = case.ldnet | {"steps": case.cycles + 1, "parameters": solver.parameters}
    build = partial(kind, solver.grid, solver.channels, LdnetSettings(**shape), len(places), 0)

    def train(parameters: Tensor, **keys: Any) -> None:
        runs = simulate(solver, parameters, case.cycles)
        train_ldnet(runs, parameters, places, network=build(), **keys)

    rates = (0.016 if case.papers else 0.004, 0.004)
    stages = [{"updates": case.updates[k], "learning_rate": rate} for k, rate in enumerate(rates)]
    path = _weights(case, places, cache, "ldnet", train, ldnet=shape, stages=stages, batch=16)
    bundle = read_bundle(path, "ldnet", solver.channels)
    network = restore(bundle, path, lambda _: build() if case.papers else build_ldnet(bundle))
    return LatentDynamics(network, (len(solver.channels), *solver.grid.shape))


def trained_autoencoder(case: Flow, places: Tensor, cache: Path | None) -> Autoencoder:
    solver, kind = case.solver, papers.ConvolutionalAutoencoder if case.papers else Autoencoder
    build = partial(kind, solver.grid, solver.channels, AutoencoderSettings(**case.autoencoder))

    def train(parameters: Tensor, **keys: Any) -> None:
        states = chain.from_iterable(simulate(solver, parameters, case.cycles))
        train_autoencoder(states, places, network=build(), **keys)

    stages = [{"updates": case.updates[2], "learning_rate": 0.006}]
    keys = {"autoencoder": case.autoencoder, "stages": stages, "batch": 8}
    path = _weights(case, places, cache, "autoencoder", train, **keys)
    return restore(read_bundle(path, "autoencoder", solver.channels), path, lambda _: build())


def _weights(
    case: Flow,
    places: Tensor,
    cache: Path | None,
    kind: str,
    train: Callable[..., None],
    **keys: Any,
) -> Path:
    def make(settings: TrainSettings) -> None:
        torch.manual_seed(settings.seed)
        train(torch.cat(case.split()[:2]), out=settings.out, **keys)

    source = f"simulated: {case.runs} runs of {case.cycles} cycles of {case.solver}"
    keys |= {"noise": case.noise, "relative_noise": case.relative_noise}
    settings = TrainSettings.model_validate(keys | {"kind": kind, "lattice": case.lattice})
    name = type(case.solver).__name__.lower() + "-papers" * case.papers
    return cached(cache, name, f"{source} {places.tolist()}", settings, make)


def cached(
    folder: Path | None,
    name: str,
    data: str,
    settings: TrainSettings,
    train: Callable[[TrainSettings], object],
) -> Path:
    """The bundle of these settings and this description of the data, trained if it is not there."""
    folder = folder or Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "firstguess")
    inputs = settings.model_dump_json(exclude={"out", "archive", *settings.foreign_keys}) + data
    digest = hashlib.sha256(inputs.encode()).hexdigest()[:12]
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
