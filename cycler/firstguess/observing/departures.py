"""Observations against the background: departures, quality control and superobs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from firstguess.config.cycle import QcSettings
from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess.observing.operator import Operator, Recipe, recipe
from firstguess.observing.representation import total_error
from firstguess_obsproc import qc, superobs
from firstguess_obsproc.buddies import check_departures
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Fate, Fates, Mask
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.thermo import standard_pressure

_HUBER = 1.5  # beyond this distance from its buddies, a report's pull stops growing


@dataclass(frozen=True)
class Departures:
    """The observations that passed screening and that the state can be compared with."""

    rows: Index  # in the cycle's whole table
    table: Observations  # `value` is observation minus background; `error` is the total one
    withheld: Mask
    _operators: dict[Grid, Operator] = field(default_factory=dict, repr=False)

    def at(self, state: State) -> Tensor:
        """Model equivalents (member, observation)."""
        if state.grid not in self._operators:
            self._operators[state.grid] = operator_for(self.table, state)
        return self._operators[state.grid](state.values)


def operator_for(table: Observations, state: State, plan: Recipe | None = None) -> Operator:
    return Operator.of(table, state.grid, state.channels, str(state.values.device), plan)


def compare(
    table: Observations, fate: Fates, withheld: Mask, trajectory: Sequence[State]
) -> tuple[Departures, Fates]:
    """Departures from the background at each report's own time."""
    rows = np.flatnonzero(fate == Fate.USED)
    plan = recipe(table[rows], trajectory[0].channels)
    modelled, fate = plan.modelled, fate.copy()
    fate[rows[~modelled]] = Fate.UNMODELLED
    rows = rows[modelled]
    table, plan = table[rows], plan[modelled]

    operator = operator_for(table, trajectory[0], plan)
    times = [state.time.timestamp() for state in trajectory]
    background = np.zeros(len(table))
    for state, hat in zip(trajectory, np.eye(len(times)), strict=True):
        weight = np.interp(table.time.astype(np.int64), times, hat)
        background += weight * as_array(operator(state.values)[0])
    departures = replace(
        table,
        value=(table.value - background).astype(np.float32),
        error=total_error(table, plan).astype(np.float32),
    )
    return Departures(rows, departures, withheld[rows], {trajectory[0].grid: operator}), fate


def deviation_at(departures: Departures, mean: State, deviation: State) -> Floats:
    """A field of standard deviations as each observation feels it."""
    pair = mean.with_values(torch.cat([mean.values, mean.values + deviation.values]))
    return as_array(departures.at(pair).diff(dim=0)[0].abs())


def judge(
    departures: Departures, spread: Floats, channels: Channels, settings: QcSettings
) -> tuple[Fates, Observations]:
    """The fate of each departure, and those that are used. Withheld ones take no part."""
    rows = np.flatnonzero(~departures.withheld)
    table = departures.table[rows]
    layer = superobs.layers(table, _levels(channels))
    verdict, distance = check_departures(
        table, spread[rows], layer, settings.background, settings.buddy
    )
    fate = np.full(len(departures.rows), Fate.WITHHELD, dtype=np.uint8)
    fate[rows] = qc.pair_winds(table, verdict)
    error = table.error * np.sqrt(np.maximum(1, distance / _HUBER), dtype=np.float32)
    return fate, replace(table, error=error)[fate[rows] == Fate.USED]


def superobserve(used: Observations, mean: State) -> Observed:
    """Superobs on the ensemble's grid, whose departures from `mean` are those of the reports."""
    table = superobs.average(used, superobs.boxes(used, mean.grid, _levels(mean.channels)))
    # Rounding, or a mean of two brackets, can leave a superob just outside its variable's reach.
    plan = recipe(table, mean.channels)
    table, plan = table[plan.modelled], plan[plan.modelled]
    operator = operator_for(table, mean, plan)
    ground = np.where(table.variable == Variable.PS, standard_pressure(table.elevation), 1e5)
    value, error, lat, lon, pressure, hours = (
        torch.tensor(column, dtype=torch.float32, device=mean.values.device)
        for column in (
            table.value,
            table.error,
            table.lat,
            table.lon,
            np.where(table.surface, ground, table.pressure),
            (table.time.astype(np.int64) - mean.time.timestamp()) / 3600,
        )
    )
    value += operator(mean.values)[0]
    return Observed(operator, value, error, lat, lon, pressure, hours=hours)


def as_array(values: Tensor) -> Floats:
    return values.cpu().numpy().astype(float)


def _levels(channels: Channels) -> list[int]:
    return sorted({channel.level for channel in channels if channel.level})
