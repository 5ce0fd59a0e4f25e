"""From a forecast to the background of an analysis, with errors that match the departures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from firstguess.departures import Departures
from firstguess.ensemble import spread
from firstguess.ensemble.forecast import Forecast
from firstguess.ensemble.model_error import estimate_size
from firstguess.ensemble.static_errors import StaticErrors, static_errors
from firstguess.restart import Guess
from firstguess.state import State
from firstguess.system import System

MODEL_ERROR = "model_error"  # its key in a restart's memory


@dataclass(frozen=True)
class Prior:
    """All on the ensemble's grid."""

    ensemble: State
    mean: State
    spread: State
    static: StaticErrors
    deviation: State  # of the blend of ensemble and static errors
    size: float  # of the model's errors, as a multiple of the built-in ones


def background_for(
    system: System, first: Forecast, departures: Departures, random: np.random.Generator
) -> Prior:
    errors, ensemble, size = system.errors, first.ensemble[-1], system.settings.ensemble.model_error
    if isinstance(first.origin, Guess):
        size = 1.0 if size is None else size
    else:
        if size is None:
            last = float(first.origin.memory.get(MODEL_ERROR, 0)) or 1.0
            size = estimate_size(departures, ensemble, errors, last)
        ensemble = spread.perturbed(ensemble, errors.forecast, spread.ADDITIVE * size, random)
        ensemble = spread.capped(ensemble, errors)
    mean, own = ensemble.mean(), ensemble.spread()
    static, share = static_errors(errors, mean, own, size), system.settings.analysis.static_share
    blend = torch.lerp(own.values.square(), static.variance, share)
    return Prior(ensemble, mean, own, static, own.with_values(blend.sqrt()), size)
