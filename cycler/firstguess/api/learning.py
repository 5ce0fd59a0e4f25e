"""The latent methods' networks, trained from plain arrays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firstguess.api import checks
from firstguess.api.checks import Function, Values
from firstguess.api.dynamics import LatentDynamics
from firstguess.config.loading import load_settings, nest
from firstguess.config.training import TrainSettings
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.dense import Coder, CoupledAutoencoder, DenseAutoencoder, Units
from firstguess.latent.ldnet import Ldnet
from firstguess.observing.observed import Selection
from firstguess.training import autoencoder, ldnet
from firstguess.training.dense import fit_coupled
from firstguess.training.loop import ProcessGroup
from firstguess.training.plan import Plan, execute
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

_KEYS = ("stages", "batch", "noise", "relative_noise", "seed", "device", "out")


def train_autoencoder(
    states: Iterable[Values],
    observe: Function | Values,
    error: Values | None = None,
    *,
    updates: int = 1000,
    grid: Grid | None = None,
    network: Coder | Autoencoder | None = None,
    **keys: Any,
) -> CoupledAutoencoder | Autoencoder:
    """The `network` of `latent-ensf` and `vae-3dvar`, from states (sample, ...) in order of time.

    `observe` and `error` are as in `update`. The network is dense, or convolutional for fields
    (channel, lat, lon) on a `grid`. Or it is a copy of your own `network`, a module with `encode`
    and `decode`, whose weights learn unless frozen. `keys` are those of `firstguess train`.
    """
    first, samples = _peek("states", states)
    operator = checks.operator(observe, first[None])
    gridded = grid is not None or isinstance(network, Autoencoder)
    batch, rate = (8, 0.006) if gridded else (64, 0.02)
    defaults = {"batch": batch, "stages": [{"updates": updates, "learning_rate": rate}]}
    shape = {} if gridded else {"latents": min(first.numel(), 32), "width": 128}
    with _training("autoencoder", shape, defaults, keys, error, gridded) as (settings, group):
        if not gridded:
            return _dense(_stacked(samples), operator, error, network, settings, group)
        if network is None and grid is not None:
            network = Autoencoder(grid, _channels(len(first)), settings.autoencoder)
        if not isinstance(network, Autoencoder) or not isinstance(operator, Selection):
            raise InputError("with a grid, give observe as indices, and no network of your own")
        if first.shape != (len(network.channels), *network.grid.shape) or operator.index is None:
            raise InputError(f"states of shape {tuple(first.shape)} are not on the {network.grid}")
        inward = network.bands.inward.planes
        fields = _stacked(inward(state.float()).permute(1, 2, 0) for state in samples)
        training, held_out = (
            autoencoder.Samples(part, torch.arange(len(part)).unfold(0, 2, 1))
            for part in fields.tensor_split([_training_count(len(fields))])
        )
        places, network = operator.index.cpu(), network.to(group.device)
        deviation = None if error is None else checks.errors(error, len(places))
        plan = autoencoder.plan(network, training, held_out, places, settings, group, deviation)
        _train(plan, settings, group, fields)
        return network


def _dense(
    states: Tensor,
    observe: Function,
    error: Values | None,
    coder: Any,
    settings: TrainSettings,
    group: ProcessGroup,
) -> CoupledAutoencoder:
    shape, seen = settings.autoencoder, torch.cat([observe(part) for part in states.split(256)])
    if error is None:
        error = settings.noise * Units(seen).deviation
    coder = DenseAutoencoder(states, sum(shape.latents), shape.width) if coder is None else coder
    if not all(hasattr(coder, name) for name in ("encode", "decode", "parameters")):
        raise InputError("network must be a torch module with the methods encode and decode")
    coder = deepcopy(coder).cpu()
    with torch.no_grad():
        latent = checks.shaped("encode", coder.encode, None)(states[:: 1 + len(states) // 256])
        checks.shaped("decode", coder.decode, states.shape[1:])(latent)
    network = CoupledAutoencoder(coder, seen, latent, shape.width)
    deviation = checks.errors(error, seen.shape[1]).to(seen)
    fit_coupled(network, states, seen, deviation, settings, group)
    return network


def train_ldnet(
    runs: Iterable[Values],
    parameters: Values,
    observe: Function | Values,
    error: Values | None = None,
    *,
    updates: int = 1000,
    network: Ldnet | None = None,
    **keys: Any,
) -> LatentDynamics:
    """LD-EnSF, from runs (run, step, ...) that `parameters` (run, parameter) from -1 to 1 decide.

    `observe` and `error` are as in `update`. A state is (point,), (channel, point) or
    (..., row, column). The last quarter of the runs measures the errors, and is not learned.
    `keys` are those of `firstguess train`.
    """
    (first, samples), given = _peek("runs", runs), checks.finite("parameters", parameters).float()
    if first.ndim < 2 or given.ndim != 2 or not given.numel() or given.abs().max() > 1:
        raise InputError("give runs (run, step, ...), and parameters (run, parameter) from -1 to 1")
    operator, state = checks.operator(observe, first), tuple(first.shape[1:])
    steps, count = len(first), given.shape[1]
    shape = {"steps": steps, "parameters": count, "latent": count + 8, "ridge": 1e-5}
    shape |= {"state_features": 1024, "parameter_waves": 1, "time_waves": 2}
    stages = [{"updates": n, "learning_rate": 0.004} for n in (1 + updates // 5, updates)]
    # The settings insist on stations or a lattice, though `observe` takes their place.
    defaults = {"batch": 16, "stages": stages, "lattice": (1, 1)}
    with _training("ldnet", shape, defaults, keys, error, network is not None) as (settings, group):
        observations = operator(first).shape[1]
        network = network or Ldnet(*_plane(state), settings.ldnet, observations, 0)
        size = math.prod(network.grid.shape)
        points, sampled, reports = ldnet.sample_points(size), [], []
        for run in samples:
            sampled.append(run.reshape(steps, -1, size)[..., points].float().cpu())
            reports.append(operator(run).float().cpu())
        if len(sampled) != len(given):
            raise InputError(f"there are {len(sampled)} runs, but parameters for {len(given)}")
        deviation = None if error is None else checks.errors(error, observations)
        places = operator.index if isinstance(operator, Selection) else None
        function, split = operator if places is None else None, _training_count(len(given))

        def part_of(part: slice) -> ldnet.Runs:
            fields, seen = torch.cat(sampled[part]), torch.cat(reports[part])
            index = torch.arange(len(seen)).view(-1, steps)
            return ldnet.Runs(fields, seen, index, given[part].cpu(), deviation, function)

        training, held_out = part_of(slice(split)), part_of(slice(split, None))
        if places is None:
            units = Units(training.seen)
            network.units, places = torch.stack([units.deviation, units.mean]), network.network
        ldnet.measure(network.to(group.device), places, training.fields)
        plan = ldnet.plan(network, training, held_out, settings, group)
        _train(plan, settings, group, training.seen)
    return LatentDynamics(network, state)


def _peek(name: str, samples: Iterable[Values]) -> tuple[Tensor, Iterator[Tensor]]:
    """The first sample and all of them. They are read in turn, and need not fit in memory."""
    tensors = (checks.finite(f"{name}[{k}]", sample) for k, sample in enumerate(samples))
    if (first := next(tensors, None)) is None or not first.ndim:
        raise InputError(f"{name} must be a sequence of arrays")

    def alike(sample: Tensor) -> Tensor:
        if sample.shape != first.shape:
            raise InputError(f"{name} have shapes {tuple(first.shape)} and {tuple(sample.shape)}")
        return sample

    return first, map(alike, chain([first], tensors))


def _stacked(samples: Iterable[Tensor]) -> Tensor:
    stacked = torch.stack([sample.float().cpu() for sample in samples])
    _training_count(len(stacked))  # refuses too few
    return stacked


def _training_count(count: int) -> int:
    """How many samples are learned. The others are held out."""
    if count < 8:
        raise InputError(f"{count} samples are too few to learn from: give 8 or more")
    return count - count // 4


def _channels(count: int) -> Channels:
    return tuple(Channel(f"channel {k}") for k in range(count))


def _plane(state: tuple[int, ...]) -> tuple[Grid, Channels]:
    """A grid one degree wide, and channels, for states of this shape."""
    rows, columns = state[-2:] if len(state) > 2 else (1, state[-1])
    if columns < 2:
        raise InputError(f"states of the shape {state} need two points or more on their last axis")
    grid = Grid(-np.arange(rows) / rows, np.arange(columns) / columns)
    return grid, _channels(math.prod(state) // (rows * columns))


@contextmanager
def _training(
    kind: str,
    shape: dict[str, Any],
    defaults: dict[str, Any],
    keys: dict[str, Any],
    error: Values | None,
    has_grid: bool,
) -> Iterator[tuple[TrainSettings, ProcessGroup]]:
    """Only a network with a grid can be written to `out`, as a bundle."""
    keys, known = nest(keys), (kind, *(_KEYS if has_grid else _KEYS[:-1]))
    if unused := [key for key in keys if key not in known]:
        raise InputError(f"{', '.join(unused)}: this training takes only {', '.join(known)}")
    if (error is None) != bool(keys.get("noise")):
        raise InputError("give either error, or noise as a share of the observations' deviation")
    with TemporaryDirectory() as folder, torch.random.fork_rng(devices=[]), torch.enable_grad():
        keys[kind] = shape | keys.get(kind, {})
        defaults = defaults | {"kind": kind, "out": Path(folder, kind)}
        settings = load_settings(TrainSettings, None, defaults | keys)
        if settings.out.exists():
            raise InputError(f"{settings.out}: exists already; remove it, or choose another out")
        torch.default_generator.manual_seed(settings.seed)
        yield settings, ProcessGroup(0, 1, torch.device(settings.device))


def _train(plan: Plan, settings: TrainSettings, group: ProcessGroup, data: Tensor) -> None:
    source = f"arrays of the shape {tuple(data.shape)} and the norm {data.norm():.4g}"
    execute(plan, settings, group, {"training": source})
    plan.network.requires_grad_(False)
