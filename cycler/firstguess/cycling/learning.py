"""What one cycle adds to the run's memory."""

from __future__ import annotations

from dataclasses import replace

from firstguess.analysis.hybrid import Fit
from firstguess.core.state import State
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.summary import added_size
from firstguess.covariance.tuning import Tuner
from firstguess.cycling.memory import Memory
from firstguess.cycling.model_bias import ModelBias
from firstguess.cycling.quality_control import Checks
from firstguess.cycling.start import Kind, Start
from firstguess.cycling.system import System
from firstguess.observing.feedback import Expected
from firstguess_obsproc.qc import Fate

_FLATTERING = 0.75  # A first guess with less than this share of a forecast's error may be none.


def learn(
    system: System,
    start: Start,
    B: BackgroundErrors,
    checks: Checks,
    expected: Expected,
    tuner: Tuner,
    fit: Fit,
    analysis: State,
) -> Memory:
    """`analysis` is the bare one, for what initialisation changes is no fault of an instrument."""
    memory, settings, θ = start.memory, system.settings.analysis, fit.statistics
    surprises = memory.surprises + 1 if checks.surprised else 0
    memory = replace(
        memory, statistics=tuner.lasting, groups=checks.groups.history, surprises=surprises
    )
    if settings.bias_correction and checks.stations:
        # Rejected reports count too, or a barometer that is far out would never be corrected.
        departures = checks.departures
        rows = (checks.voice > 0) & (checks.fate[departures.rows] != Fate.GROUP)
        columns = (departures.after(analysis) + departures.bias, expected.error, expected.spread)
        biases = memory.biases.after(departures.table[rows], *(x[rows] for x in columns))
        memory = replace(memory, biases=biases)
    if checks.stations and start.kind != Kind.COLD:
        memory = replace(memory, coefficients=memory.coefficients.updated(fit.coefficients))

    if start.kind in (Kind.GUESS, Kind.ENSEMBLE):
        # An analysis is closer than any forecast to the reports that it was made from.
        prior = system.prior.statistics
        if added_size(B.static, θ) < _FLATTERING * added_size(B.static, prior):
            return replace(memory, statistics=prior)
    if start.kind == Kind.RESTART and settings.model_bias:
        mended = B.static.added_part(fit.controls.get(B.static.name), θ)
        bias = memory.model_bias or ModelBias.none(mended)
        return replace(memory, model_bias=bias.after(mended, tuner.confidence, B.std(θ)))
    return memory
