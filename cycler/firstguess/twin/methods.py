"""The methods of the twins on a grid, by name. LD-EnSF is apart: it cycles no whole state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from firstguess import Grid, Taper, update
from firstguess.config.cycle import LatentSettings
from firstguess.latent.gridding import positions
from firstguess.latent.score import NOISE, SAMPLER
from firstguess.twin.experiment import Analysis

_LOCAL = ("ensf", "letkf", "enkf")
_LATENT = ("latent-ensf", "latent-ensf-published", "latent-enkf", "latent-letkf", "vae-3dvar")
METHODS = ("none", "oi", *_LOCAL, "ensf-published", *_LATENT)
_SCALE = LatentSettings().scale


@dataclass(frozen=True)
class Tuning:
    """The settings of a local filter in one experiment."""

    half_width: float  # km
    inflation: float


def choose(
    name: str, grid: Grid, places: Tensor, tuning: Tuning, trained: Callable[[], Any]
) -> Analysis:
    """For stations at these places of the flattened state. `trained` gives a network, if needed."""
    if name == "none":
        return lambda members, *_, seed: members
    if name == "ensf-published":
        return _published
    if name in _LOCAL:
        taper = Taper(grid, torch.stack(positions(grid, places), 1), tuning.half_width)
        return partial(update, method=name, localisation=taper, inflation=tuning.inflation)
    network, method = trained(), name.removesuffix("-published")
    keys: dict[str, Any] = {} if name == method else {"score": "paired", "decode": "state"}
    return on_fields(partial(update, method=method, network=network, **keys), len(network.channels))


def on_fields(analysis: Analysis, count: int) -> Analysis:
    """Analyse the first `count` channels. The others are a flow's parameters, and are kept."""

    def analyse(members: Tensor, *observations: Tensor, seed: int) -> Tensor:
        fields = analysis(members[:, :count], *observations, seed=seed)
        return torch.cat([fields, members[:, count:]], 1)

    return analyse


def _published(members: Tensor, y: Tensor, places: Tensor, error: Tensor, seed: int) -> Tensor:
    """The papers' sampler, on fields in standard units. In their own units it would blow up."""
    deviation, mean = torch.std_mean(members, (0, 2, 3), keepdim=True)
    unit, channel = (deviation + 1e-12) / _SCALE, places // members[0, 0].numel()
    y = (y - mean.take(channel)) / unit.take(channel)
    scaled = update((members - mean) / unit, y, places, NOISE, "ensf-published", seed, **SAMPLER)
    return scaled * unit + mean
