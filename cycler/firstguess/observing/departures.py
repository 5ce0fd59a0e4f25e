"""Observations against the background: departures, quality control and superobs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.config.cycle import QcSettings
from firstguess.config.timetable import REACH
from firstguess.core.sparse import bilinear
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.instruments import Operators, assess, averaged, operator_for, rows_of
from firstguess.observing.observed import Observed
from firstguess_kernels.deviation import of_sums
from firstguess_obsproc import qc, superobs
from firstguess_obsproc.buddies import check_departures
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, cartesian
from firstguess_obsproc.groups import group_numbers
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Fate, Fates, Mask
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.thermo import standard_pressure

_HUBER = 1.5  # beyond this distance from its buddies, a report's pull stops growing
_FADING_HOURS = 9.0  # over which an error at a fixed place loses its likeness to the present one
_TYPICAL_KM, _TYPICAL_DEPTH = 600.0, 0.5  # over which the background's error changes
_LOUDEST = 3  # reports that one station counts for, in one superob


@dataclass(frozen=True)
class Departures:
    """The observations that passed screening and that the state can be compared with."""

    rows: Index  # in the cycle's whole table
    table: Observations  # `value` is observation minus background; `error` is before any learning
    withheld: Mask
    jacobian: csr_array  # (observation, channel)
    operators: Operators

    def at(self, state: State) -> Tensor:
        """Model equivalents (member, observation)."""
        return self.operators(state)(state.values)


@dataclass(frozen=True)
class Reports:
    """The departures that are used, and the superobs that they are averaged into."""

    table: Observations
    weight: Floats  # (report,): of its precision; less for one that its buddies doubt
    staleness: Floats  # (report,): more error, for one from before the last three hours
    stray: Floats  # (report,): its distance from its superob, in the errors' typical lengths
    superob: Index  # (report,)
    voice: Floats  # (report,): in the learning; under 1 if its station crowds its superob
    averaging: csr_array  # (superob, report)
    superobs: Observations
    operators: Operators  # of the superobs


def compare(
    table: Observations,
    fate: Fates,
    withheld: Mask,
    trajectory: Sequence[State],
    terrain: Terrain,
) -> tuple[Departures, Fates]:
    """Departures from the background at each report's own time."""
    rows, fate, latest = np.flatnonzero(fate == Fate.USED), fate.copy(), trajectory[-1]
    table = table[rows]
    found = assess(table, latest.channels, terrain)
    table = replace(table, error=found.error.astype(np.float32))
    second = qc.second_pressures(table, found.modelled) & ~withheld[rows]
    fate[rows[~found.modelled]], fate[rows[second]] = Fate.UNMODELLED, Fate.DUPLICATE
    kept = np.flatnonzero(found.modelled & ~second)
    rows, table = rows[kept], table[kept]

    operator = operator_for(table, latest, terrain)
    background = np.zeros(len(table))
    for state, weight in zip(trajectory, time_weights(table, trajectory), strict=True):
        if weight.any():
            background += weight * as_array(operator(state.values)[0])
    table = replace(table, value=(table.value - background).astype(np.float32))

    if not (sound := np.isfinite(background) & operator.valid(latest.values)).all():
        fate[rows[~sound]] = Fate.UNMODELLED
        rows, table, operator = rows[sound], table[sound], rows_of(operator, np.flatnonzero(sound))
    operators = Operators(table, terrain, {(latest.grid, latest.channels): operator})
    jacobian = operator.jacobian(latest.values)
    return Departures(rows, table, withheld[rows], jacobian, operators), fate


def time_weights(table: Observations, states: Sequence[State]) -> Floats:
    """(state, observation): linear between the states' times, and continued beyond the last."""
    times = np.array([state.time.timestamp() for state in states])
    seconds = table.time.astype(np.int64)
    weights = np.array([np.interp(seconds, times, hat) for hat in np.eye(len(times))])
    if len(times) > 1:
        beyond = ((seconds - times[-1]) / (times[-1] - times[-2])).clip(0, 0.5)
        weights[-2:] += np.outer([-1, 1], beyond)
    return weights


def deviation_at(departures: Departures, deviation: State, correlation: Floats) -> Floats:
    """The background's error in each equivalent, from its fields and (channel, channel)."""
    corners = bilinear(deviation.grid, departures.table.lat, departures.table.lon)
    fields = deviation.values[0].flatten(1)
    return of_sums(departures.jacobian, corners, fields, correlation)


def judge(
    departures: Departures,
    fate: Fates,
    error: Floats,
    spread: Floats,
    channels: Channels,
    settings: QcSettings,
) -> tuple[Fates, Floats]:
    """Each departure's fate, and its weight. Only those still in use are judged, or are buddies."""
    rows = np.flatnonzero(fate == Fate.USED)
    table = replace(departures.table[rows], error=error[rows].astype(np.float32))
    layer = superobs.layers(table, _levels(channels))
    verdict, distance = check_departures(
        table, spread[rows], layer, settings.background, settings.buddy, torch.get_num_threads()
    )
    fate, weight = fate.copy(), np.ones(len(error))
    fate[rows], weight[rows] = qc.pair_winds(table, verdict), 1 / np.maximum(1, distance / _HUBER)
    return fate, weight


def superobserve(
    used: Observations, weight: Floats, spread: Floats, mean: State, terrain: Terrain
) -> Reports:
    """One superob for each variable, layer and cell of the state's grid, and each six hours."""
    box = superobs.boxes(used, mean.grid, _levels(mean.channels))
    age = (mean.time.timestamp() - used.time.astype(np.int64)) / 3600
    box = 8 * box + np.ceil((age - 3) / 6).clip(0, 7).astype(np.int64)
    alone = ~averaged(used)
    while True:
        table, superob = superobs.average(used, np.where(alone, -1 - np.arange(len(used)), box))
        # Rounding, or a mean of two brackets, can leave a superob outside its variable's reach.
        strays = ~assess(table, mean.channels, terrain).modelled[superob] & ~alone
        if not strays.any():
            break
        alone |= strays
    share = superobs.merge(used.error / np.sqrt(weight), superob)[0]
    averaging = csr_array((share, (superob, np.arange(len(used)))), shape=(len(table), len(used)))
    staleness = spread * np.sqrt(1 - freshness(used, mean) ** 2)
    apart = cartesian(used.lat, used.lon) - cartesian(table.lat, table.lon).take(superob, 0)
    rise = np.log(pressure_of(used) / pressure_of(table)[superob])
    length = max(_TYPICAL_KM, 140 * mean.grid.spacing)
    stray = np.sqrt(np.einsum("ra,ra->r", apart, apart) / length**2 + (rise / _TYPICAL_DEPTH) ** 2)
    voice, operators = _voices(used, superob), Operators(table, terrain)
    return Reports(used, weight, staleness, stray, superob, voice, averaging, table, operators)


def _voices(used: Observations, superob: Index) -> Floats:
    voice, crowded = np.ones(len(used)), np.flatnonzero(np.bincount(superob)[superob] > _LOUDEST)
    if len(crowded):
        station = group_numbers(superob[crowded], qc.station_codes(used)[crowded])
        voice[crowded] = np.minimum(1, _LOUDEST / np.bincount(station))[station]
    return voice


def freshness(table: Observations, state: State) -> Floats:
    """The correlation of a static error at the state's time with that at each report's."""
    age = state.time.timestamp() - REACH.total_seconds() - table.time.astype(np.int64)
    return np.asarray(np.exp(-np.square(age.clip(min=0) / 3600 / _FADING_HOURS)))


def pressure_of(table: Observations) -> Floats:
    """Where in the vertical each observation acts, in Pa."""
    pressure = np.where(table.surface, 1e5, table.pressure).astype(float)
    rows = np.flatnonzero(table.surface & (table.variable == Variable.PS))
    pressure[rows] = standard_pressure(table.elevation[rows])
    return pressure


def observed_of(reports: Reports, error: Floats, mean: State) -> Observed:
    """The superobs for an ensemble's filter, given the reports' errors.

    Their departures from `mean` are those of the reports.
    """
    table, operator = reports.superobs, reports.operators(mean)
    share, error = superobs.merge(np.hypot(error, reports.staleness), reports.superob)
    departure = np.bincount(reports.superob, share * reports.table.value)
    hours = (table.time.astype(np.int64) - mean.time.timestamp()) / 3600
    value, *columns, own_hours = (
        torch.tensor(column, dtype=torch.float32, device=mean.values.device)
        for column in (departure, error, table.lat, table.lon, pressure_of(table), hours)
    )
    deviation, lat, lon, pressure = columns
    value += operator(mean.values)[0]
    return Observed(operator, value, deviation, lat, lon, pressure, hours=own_hours)


def as_array(values: Tensor) -> Floats:
    return values.cpu().numpy().astype(float)


def _levels(channels: Channels) -> list[int]:
    return sorted({channel.level for channel in channels if channel.level})
