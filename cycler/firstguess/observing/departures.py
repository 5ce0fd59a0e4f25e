"""Observations minus the background."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.biases import Biases
from firstguess.observing.instruments import assess, shares
from firstguess.observing.operator import Jacobian, ObsOperator, Trajectory
from firstguess.observing.varbc import Coefficients, Correction, correct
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
    correction: Correction  # the part of the bias that has predictors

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
    coefficients: Coefficients | None = None,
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
    correction, uncorrected = correct(
        table, passive[rows], background, coefficients or Coefficients()
    )
    table = replace(table, value=(table.value - correction.bias).astype(np.float32))
    parts = (
        bias + correction.bias,
        passive[rows] | uncorrected,
        H.linearised(background),
        correction,
    )
    return Departures(rows, table, *parts), fate


def clear_of_cloud(departures: Departures, one_sided: bool) -> tuple[Departures, Mask]:
    """With the rows that cloud has spoilt, which become passive. Its effect joins the bias."""
    table, H, spoilt = departures.table, departures.jacobian, np.zeros(len(departures.rows), bool)
    effect, error = np.zeros(len(table)), table.error.copy()
    for instrument, rows, part in shares(table):
        observed = H.H.table.value[rows] - departures.bias[rows]
        if cloud := instrument.cloud(part, observed, H.column[rows], H.background, one_sided):
            spoilt[rows], effect[rows] = cloud.spoilt, cloud.effect * ~cloud.spoilt
            error[rows] *= cloud.doubt
    table = replace(table, value=(table.value - effect).astype(np.float32), error=error)
    bias, passive = departures.bias + effect, departures.passive | spoilt
    return replace(departures, table=table, bias=bias, passive=passive), spoilt


def as_array(values: Tensor) -> Floats:
    return values.cpu().numpy().astype(float)
