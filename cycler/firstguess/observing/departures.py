"""Observations minus the background."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.biases import Biases
from firstguess.observing.instruments import assess
from firstguess.observing.operator import Jacobian, ObsOperator, Trajectory
from firstguess_obsproc import qc
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate, Fates, Mask


@dataclass(frozen=True)
class Departures:
    """Of the reports that passed screening and that the state can be compared with."""

    rows: Index  # in the cycle's whole table
    table: Observations  # `value` is O − B less the bias; `error` is before any learning
    bias: Floats
    passive: Mask  # withheld or monitored: they are scored, and influence nothing
    jacobian: Jacobian

    @property
    def H(self) -> ObsOperator:
        return self.jacobian.H

    def after(self, analysis: State) -> Floats:
        """O − A. The increment is taken to hold throughout the window."""
        increment = self.H.at(analysis) - self.H.at(self.jacobian.background)
        return np.asarray(self.table.value - as_array(increment[0]))


def compare(
    table: Observations,
    fate: Fates,
    passive: Mask,
    trajectory: Trajectory,
    background: State,
    terrain: Terrain,
    biases: Biases,
) -> tuple[Departures, Fates]:
    """With the trajectory at each report's own time. H is linearised about the background."""
    rows, fate = np.flatnonzero(fate == Fate.USED), fate.copy()
    table = table[rows]
    assessment = assess(table, background.channels, terrain)
    table = replace(table, error=assessment.error.astype(np.float32), pressure=assessment.pressure)
    second = qc.second_pressures(table, assessment.modelled) & ~passive[rows]
    fate[rows[~assessment.modelled]], fate[rows[second]] = Fate.UNMODELLED, Fate.DUPLICATE
    kept = np.flatnonzero(assessment.modelled & ~second)

    rows, H = rows[kept], ObsOperator(table[kept], terrain)
    equivalents = as_array(H(trajectory)[0])
    valid = np.isfinite(equivalents) & H.on(background).valid(background.values)
    if not valid.all():
        fate[rows[~valid]] = Fate.UNMODELLED
        rows, H, equivalents = rows[valid], H[np.flatnonzero(valid)], equivalents[valid]

    bias = biases.of(H.table) * ~passive[rows]
    table = replace(H.table, value=(H.table.value - equivalents - bias).astype(np.float32))
    return Departures(rows, table, bias, passive[rows], H.linearised(background)), fate


def as_array(values: Tensor) -> Floats:
    return values.cpu().numpy().astype(float)
