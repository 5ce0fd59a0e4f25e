"""What a run has learned, as one cycle hands it to the next in the restart."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from firstguess.core.terrain import Terrain, load_terrain
from firstguess.covariance.statistics import Statistics
from firstguess.cycling.model_bias import ModelBias
from firstguess.cycling.system import System
from firstguess.observing.biases import Biases
from firstguess.observing.groups import History
from firstguess.observing.varbc import Coefficients

log = logging.getLogger(__name__)

_MODEL, _TERRAIN, _SURPRISES = "model", "terrain", "surprises"
_UPGRADED = (
    "this run was begun by an earlier release. From this cycle on, the mean comes from one hybrid "
    "solve that learns its errors; the model, barometers and aircraft are corrected for bias, and "
    "2 m temperatures for the station's elevation"
)


@dataclass(frozen=True)
class Memory:
    statistics: Statistics
    biases: Biases
    model_bias: ModelBias | None
    terrain: Terrain  # on the state's grid
    terrain_from_guess: bool  # If so, it must be handed on.
    groups: History
    surprises: int  # cycles in a row whose departures were far larger than expected
    coefficients: Coefficients  # of the biases that have predictors

    def tensors(self, system: System) -> dict[str, Tensor]:
        stored = self.statistics.to_memory() | self.biases.to_memory()
        stored |= self.model_bias.to_memory() if self.model_bias else {}
        stored |= self.groups.to_memory() | self.coefficients.to_memory()
        stored[_SURPRISES] = torch.tensor([self.surprises])
        stored[_MODEL] = torch.tensor(list(system.identity.encode()), dtype=torch.uint8)
        if self.terrain_from_guess:
            stored[_TERRAIN] = torch.tensor(np.stack([self.terrain.land, self.terrain.height]))
        return stored


def recall(system: System, stored: Mapping[str, Tensor], guessed: Terrain | None = None) -> Memory:
    """From a restart's tensors. `guessed` is the terrain that came with a first guess."""
    if _TERRAIN in stored:
        guessed = Terrain(system.grid, *stored[_TERRAIN].cpu().numpy())
    terrain = (system.terrain or guessed or load_terrain()).on(system.grid)
    groups = History.from_memory(stored)

    if stored and _MODEL not in stored:
        log.warning(_UPGRADED)
    elif stored and bytes(stored[_MODEL].tolist()).decode() != system.identity:
        log.warning("the model or analysis.errors has changed, so errors are learned afresh")
        stored = {}
    settings = system.settings.analysis
    return Memory(
        Statistics.from_memory(stored) or system.prior.statistics,
        Biases.from_memory(stored if settings.bias_correction else {}),
        ModelBias.from_memory(stored if settings.model_bias else {}),
        terrain,
        bool(guessed and not system.terrain),
        groups,
        int(stored.get(_SURPRISES, 0)),
        Coefficients.from_memory(stored),
    )
