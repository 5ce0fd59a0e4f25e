"""Take any network through its phases to a bundle, by way of checkpoints."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import firstguess
from firstguess.config.training import Stage, TrainSettings
from firstguess.core.bundle import Bundle, load_weights, read_bundle, write_bundle
from firstguess.forecast.network import Network
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.decoder import Decoder
from firstguess.latent.ldnet import Ldnet
from firstguess.training.loop import Optimiser, ProcessGroup, fit
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)

# These keys say nothing about the network, so they may change when training is resumed.
_UNRECORDED = {"archive", "from_run", "out", "device", "checkpoint_every"}

Scores = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Phase:
    objective: nn.Module  # from a batch to a loss; it holds the weights that this phase trains
    batch: Callable[[int, Stage], Any]
    stages: int | None = None  # how many of the settings' stages it takes; None takes all
    prepare: Callable[[], None] = lambda: None  # before its first update


@dataclass(frozen=True)
class Plan:
    network: Network | Autoencoder | Decoder | Ldnet
    design: Mapping[str, Any]  # what a reader of the bundle needs to build the network
    phases: Sequence[Phase]
    finish: Callable[[], Scores]  # measures the network on held-out data


def generator_for(*keys: int) -> torch.Generator:
    """Random numbers that depend on nothing else, so that a resumed run repeats an unbroken one."""
    return torch.Generator().manual_seed(int(np.random.default_rng(keys).integers(2**63)))


def checkpoint_of(out: Path) -> Path:
    return out.with_name(f"{out.name}.checkpoint")


def execute(
    plan: Plan, settings: TrainSettings, group: ProcessGroup, source: dict[str, Any]
) -> Scores:
    """Write `settings.out`. `source` describes the data. Only the first process returns scores."""
    checkpoint = checkpoint_of(settings.out)
    unrecorded = _UNRECORDED | settings.foreign_keys
    recorded = settings.model_dump(mode="json", exclude=unrecorded)
    if settings.kind == "forecast":
        del recorded["cache_gb"]  # Only for the other kinds does it decide what is learned.
        recorded["network"] = plan.design["shape"]
    provenance = {"version": firstguess.__version__, "settings": recorded} | source

    def write(path: Path, notes: dict[str, Any], extra: Mapping[str, Tensor]) -> None:
        tensors = {**plan.network.state_dict(), **extra}
        parts = settings.kind, plan.network.grid, plan.network.channels, plan.design
        write_bundle(path, Bundle(*parts, tensors, provenance | notes))

    saved = _resume(checkpoint, plan, provenance) if checkpoint.exists() else None
    done, before, stages = saved.provenance["updates"] if saved else 0, 0, settings.stages
    for phase in plan.phases:
        staged = settings.model_copy(update={"stages": stages[: phase.stages]})
        optimiser = Optimiser(phase.objective, staged, group)
        if saved and done > before:
            optimiser.restore(saved.tensors, before)
        else:
            phase.prepare()
        start = max(done - before, 0)
        for updates in fit(phase.objective, phase.batch, optimiser, staged, group, start):
            write(checkpoint, {"updates": before + updates}, optimiser.tensors(before))
        before += sum(stage.updates for stage in staged.stages)
        stages = stages[len(staged.stages) :]
    if group.rank:
        return {}
    scores = plan.finish()
    write(settings.out, {"scores": scores}, {})
    checkpoint.unlink()
    return scores


def _resume(path: Path, plan: Plan, provenance: Mapping[str, Any]) -> Bundle:
    bundle = read_bundle(path, provenance["settings"]["kind"], plan.network.channels)
    then, now = (
        record["settings"] | {"training period": record["training"]}
        for record in (bundle.provenance, provenance)
    )
    free = {"stages"} if len(plan.phases) == 1 else set()
    if changed := [key for key in then if key not in free and then[key] != now.get(key)]:
        raise InputError(
            f"{path}: was made with another {', '.join(changed)}; "
            "restore the settings, or remove this file to start afresh"
        )
    load_weights(plan.network, bundle, path)
    log.info("resuming after update %d", bundle.provenance["updates"])
    return bundle
