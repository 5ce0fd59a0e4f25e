"""The part of a departure that comes from what the state cannot represent."""

from __future__ import annotations

import numpy as np

from firstguess.observing.operator import Recipe
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations, Variable

# Aloft, from eddies too small for the analysis.
_UNRESOLVED = {Variable.T: 0.65, Variable.TV: 0.65, Variable.U: 2.2, Variable.V: 2.2}
# A sounding's heights are sums of its temperatures, so its levels are far from independent.
_HEIGHT_REDUNDANCY = 1.5
# Halfway between two levels that are 0.2 apart in ln p; for humidity, as a share of the value.
_BETWEEN_LEVELS = {Variable.T: 1.0, Variable.TV: 1.0, Variable.U: 2.0, Variable.V: 2.0}
_BETWEEN_LEVELS |= {Variable.Q: 0.15}
# For each unit of ln p crossed hydrostatically, with a layer temperature that is 4 K wrong.
_CARRIED = {Variable.GH: 120.0, Variable.PS: 1400.0}
# For each km of a station's elevation: the state has no terrain.
_ELEVATED = {Variable.T: 2.5, Variable.U: 1.0, Variable.V: 1.0}


def total_error(table: Observations, plan: Recipe) -> Floats:
    """Each report's own error together with that of comparing it with a state."""

    def by_variable(sizes: dict[Variable, float]) -> Floats:
        return np.asarray(np.array([sizes.get(name, 0.0) for name in Variable])[table.variable])

    # A profile wanders from the line between two levels like a Brownian bridge.
    bridge = np.sqrt(4 * plan.main.weight * (1 - plan.main.weight) * plan.main.depth / 0.2)
    relative = np.where(table.variable == Variable.Q, table.value, 1)
    elevation_km = np.abs(np.nan_to_num(table.elevation)) * table.surface / 1000
    parts = (
        table.error * np.where(table.variable == Variable.GH, _HEIGHT_REDUNDANCY, 1),
        by_variable(_UNRESOLVED) * ~table.surface,
        by_variable(_BETWEEN_LEVELS) * relative * bridge,
        by_variable(_CARRIED) * plan.carried,
        by_variable(_ELEVATED) * elevation_km,
    )
    return np.asarray(np.sqrt(sum(np.square(part, dtype=float) for part in parts)))
