"""From settings to a bundle."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from firstguess.bundle import read_bundle, write_bundle
from firstguess.forecast.learned import bundle_of, load_weights
from firstguess.forecast.network import Network
from firstguess.training import forecast
from firstguess.training.dataset import Dataset
from firstguess.training.loop import Optimiser, fit, join_team
from firstguess.training.settings import TrainSettings
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)

# These may change when a run is resumed, and say nothing about the model.
_CIRCUMSTANCES = {"archive", "out", "device", "cache_gb", "checkpoint_every"}


def train(settings: TrainSettings) -> forecast.Scores:
    """Train, or go on from the checkpoint. Only the first process returns the held-out scores."""
    if settings.out.exists():
        raise InputError(f"{settings.out}: exists already; remove it, or choose another --out")
    settings.out.parent.mkdir(parents=True, exist_ok=True)
    checkpoint = settings.out.with_name(f"{settings.out.name}.checkpoint")
    with join_team(settings) as team:
        if settings.simulate_days:
            from firstguess.training.simulation import simulate

            simulate(settings.archive[0], settings.simulate_days, team.rank, team.size)
            team.wait()
        data = Dataset(settings)
        data.starts(forecast.leads(data)[-1], held_out=True)  # Fail now, not after the training.
        provenance = _provenance(settings, data)
        torch.manual_seed(settings.seed)
        network = Network(data.grid, data.channels, data.step, settings.network).to(team.device)
        batches = forecast.Batches(data, network, settings, team)
        optimiser = Optimiser(network, settings, team)
        done = 0
        if checkpoint.exists():
            done = _resume(checkpoint, network, optimiser, provenance)
        else:
            forecast.measure(network, data)
        objective = forecast.Objective(network, settings)
        for updates in fit(objective, batches, optimiser, settings, team, done):
            bundle = bundle_of(network, provenance | {"updates": updates})
            tensors = {**bundle.tensors, **optimiser.tensors()}
            write_bundle(checkpoint, replace(bundle, tensors=tensors))
    if team.rank:
        return {}
    scores = forecast.score(network, data)
    write_bundle(settings.out, bundle_of(network, provenance | {"scores": scores}))
    checkpoint.unlink()
    return scores


def _provenance(settings: TrainSettings, data: Dataset) -> dict[str, Any]:
    periods = {"training": data.training, "held_out": data.held_out}
    return {
        "version": version("firstguess"),
        "archive": [path.name for path in settings.archive],
        "settings": settings.model_dump(mode="json", exclude=_CIRCUMSTANCES),
    } | {
        name: {"first": times[0].isoformat(), "last": times[-1].isoformat(), "states": len(times)}
        for name, times in periods.items()
        if times
    }


def _resume(
    path: Path, network: Network, optimiser: Optimiser, provenance: Mapping[str, Any]
) -> int:
    bundle = read_bundle(path, "forecast")
    then, now = (
        record["settings"] | {"training period": record["training"]}
        for record in (bundle.provenance, provenance)
    )
    if changed := [key for key in then if key != "stages" and then[key] != now.get(key)]:
        raise InputError(
            f"{path}: was made with another {', '.join(changed)}; "
            "restore the settings, or remove this file to start afresh"
        )
    load_weights(network, bundle, path)
    optimiser.restore(bundle.tensors)
    log.info("resuming after update %d", bundle.provenance["updates"])
    return int(bundle.provenance["updates"])
