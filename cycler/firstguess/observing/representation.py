"""The part of a departure that comes from what the state cannot represent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from firstguess.observing.coefficients import Coefficients
from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers.default_errors import HUMIDITY

# These are starting values: the analysis learns how they and the reports' own errors add up.
# Aloft, from eddies too small for the analysis.
_UNRESOLVED = {Variable.T: 0.5, Variable.TV: 0.5, Variable.U: 1.5, Variable.V: 1.5}
# Halfway between two levels that are 0.2 apart in ln p; for humidity, as a share of the value.
_BETWEEN_LEVELS = {Variable.T: 1.0, Variable.TV: 1.0, Variable.U: 2.0, Variable.V: 2.0}
_BETWEEN_LEVELS |= {Variable.Q: 0.15}
# For each unit of ln p crossed hydrostatically, with a layer temperature that is 4 K wrong.
_EXTRAPOLATED = {Variable.GH: 120.0, Variable.PS: 1400.0}
# For each km between a station and the state's ground; for humidity, as a share of the value.
_MISMATCHED = {Variable.T: 3.0, Variable.U: 2.0, Variable.V: 2.0, Variable.Q: 0.2}
# The usual humidity, as a share of saturation. By the reported one, dry reports would count more.
_USUAL = 0.6
_SCREEN = 0.2  # of humidity at 2 m, which the state has only for the free air


def total_error(table: Observations, plan: Coefficients) -> Floats:
    """Each report's own error together with that of comparing it with a state."""

    def by_variable(sizes: Mapping[Any, float]) -> Floats:
        return types.look_up(table.variable, lambda variable: sizes.get(variable.code, 0.0))

    # A profile wanders from the line between two levels like a Brownian bridge.
    bridge = np.sqrt(4 * plan.main.weight * (1 - plan.main.weight) * plan.main.depth / 0.2)
    relative = np.where(table.variable == Variable.Q, _USUAL * table.error / HUMIDITY, 1)
    parts = (
        table.error,
        by_variable(_UNRESOLVED) * ~table.surface,
        by_variable(_BETWEEN_LEVELS) * relative * bridge,
        by_variable(_EXTRAPOLATED) * plan.extrapolation,
        by_variable(_MISMATCHED) * relative * plan.height_mismatch / 1000,
        by_variable({Variable.Q: _SCREEN}) * relative * table.surface,
    )
    return np.asarray(np.sqrt(sum(np.square(part, dtype=float) for part in parts)))
