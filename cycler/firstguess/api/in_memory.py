"""One analysis of arrays in memory."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import pyarrow as pa
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.config.loading import load_settings
from firstguess.core.restart import Guess
from firstguess.core.state import State
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import assemble
from firstguess.forecast.persistence import Persistence
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers.tables import from_arrow

log = logging.getLogger(__name__)

_KEYS = (
    *("method", "seed", "withhold", "qc", "analysis", "latent"),
    *("ensemble.members", "ensemble.model_error", "ensemble.relaxation"),
)


@torch.inference_mode(False)  # Linearising the operator takes gradients.
def analyse(background: State, observations: Any, /, **keys: Any) -> tuple[State, pa.Table]:
    """The analysis ensemble, and each observation's feedback.

    `background` is an ensemble, or one state that members are drawn around. `observations` is a
    pandas or Arrow table, or a dictionary of arrays, with the columns of a CSV file.
    """
    settings = load_settings(CycleSettings, None, keys)
    given = settings.model_dump(exclude_unset=True)
    names = [*(f"ensemble.{key}" for key in given.pop("ensemble", {})), *given]
    if unused := [name for name in names if name not in _KEYS]:
        raise InputError(f"{', '.join(unused)}: analyse takes only {', '.join(_KEYS)}")
    settings = settings.model_copy(update={"device": str(background.values.device)})
    share = settings.analysis.static_share
    if background.members > 1 and share is not None and settings.ensemble.model_error is None:
        # Given members hold all of their error, so the static term's share covers all of that term.
        ensemble = settings.ensemble.model_copy(update={"model_error": share**0.5})
        settings = settings.model_copy(update={"ensemble": ensemble})
    model = Persistence(background.grid, background.channels)
    decoded = from_arrow("observations", pa.table(observations))
    decoded.warn(log)
    guess = Guess((replace(background, values=background.values.detach()),), cold=False)
    with reproducible(settings.device):
        system = assemble(settings, model, model)
        cycle = run_cycle(system, background.time, guess, decoded.observations)
    return cycle.restart.ensemble[-1], cycle.feedback
