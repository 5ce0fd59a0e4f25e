"""From a forecast to the background of an analysis, with errors that match the departures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from firstguess.core.restart import Guess
from firstguess.core.state import State
from firstguess.covariance import spread
from firstguess.covariance.model_error import estimate_size
from firstguess.covariance.static_errors import StaticErrors, static_errors
from firstguess.cycling.forecast import Forecast
from firstguess.cycling.system import System
from firstguess.observing.departures import Departures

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
