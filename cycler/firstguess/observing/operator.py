"""H, the observation operator. It alone knows where and when each observation was made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.config.timetable import REACH
from firstguess.core.mapping import Map
from firstguess.core.sparse import bilinear, row_products
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.instrument import Operator
from firstguess.observing.instruments import operator_for
from firstguess.observing.stacking import rows_of
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.std import of_sums
from firstguess_kernels.transfers import uploaded
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.thermo import standard_pressure

Trajectory = Sequence[State]  # oldest first
_DECORRELATION_HOURS = 9.0  # of an error at a fixed place


@dataclass(frozen=True, eq=False)
class ObsOperator:
    table: Observations
    terrain: Terrain
    mapper: Map = map  # runs the radiative transfer
    _made: dict[tuple[Grid, Channels], Operator] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Index) -> ObsOperator:
        made = {space: rows_of(operator, rows) for space, operator in self._made.items()}
        return ObsOperator(self.table[rows], self.terrain, self.mapper, made)

    def __call__(self, trajectory: Trajectory, less: Trajectory = ()) -> Tensor:
        """Model equivalents (member, observation), each at its observation's own time.

        Those of `less`, which has one member, are subtracted before they lose any digits.
        """
        latest = trajectory[-1].values
        total = latest.new_zeros(len(latest), len(self))
        weights = self.time_weights(trajectory)
        slots = np.flatnonzero(weights.any(1)).tolist()
        for slot, weight in zip(slots, uploaded(total, *weights[slots]), strict=True):
            equivalents = self.at(trajectory[slot])
            if less:
                equivalents -= self.at(less[slot])
            total.addcmul_(equivalents, weight)
        return total

    def at(self, state: State) -> Tensor:
        """The same, as if all had been observed at this state's time."""
        return self.on(state)(state.values)

    def on(self, like: State) -> Operator:
        """As a function of the values of states like this one."""
        if (space := (like.grid, like.channels)) not in self._made:
            self._made[space] = operator_for(self.table, like, self.terrain, self.mapper)
        return self._made[space]

    def linearised(self, background: State) -> Jacobian:
        horizontal = bilinear(background.grid, self.table.lat, self.table.lon)
        return Jacobian(
            self, background, horizontal, self.on(background).jacobian(background.values)
        )

    def time_weights(self, trajectory: Trajectory) -> Floats:
        """(slot, observation): linear between the states, and continued beyond the last."""
        times = np.array([state.time.timestamp() for state in trajectory])
        seconds = self.table.time.astype(np.int64)
        weights = np.array([np.interp(seconds, times, hat) for hat in np.eye(len(times))])
        if len(times) > 1:
            beyond = ((seconds - times[-1]) / (times[-1] - times[-2])).clip(0, 0.5)
            weights[-2:] += np.outer([-1, 1], beyond)
        return weights

    def hours_before_window(self, state: State) -> Floats:
        """Zero within reach of the state's time. Longer intervals also bring older reports."""
        start = (state.time - REACH).timestamp()
        return np.asarray((start - self.table.time.astype(np.int64)).clip(min=0) / 3600)

    def time_correlation(self, state: State) -> Floats:
        """Of an error that no model carries, between the state's time and each observation's."""
        return np.exp(-np.square(self.hours_before_window(state) / _DECORRELATION_HOURS))

    @cached_property
    def pressure(self) -> Floats:
        """Where in the vertical each observation acts, in Pa."""
        table = self.table
        pressure = np.where(table.surface, 1e5, table.pressure).astype(float)
        rows = np.flatnonzero(table.surface & (table.variable == Variable.PS))
        pressure[rows] = standard_pressure(table.elevation[rows])
        return pressure

    @property
    def log_pressure(self) -> Floats:
        """ln(p / hPa)"""
        return np.asarray(np.log(self.pressure / 100))


@dataclass(frozen=True, eq=False)
class Jacobian:
    """H′ about a background. Each row is a horizontal interpolation times weights in the column."""

    H: ObsOperator
    background: State
    horizontal: csr_array  # (observation, grid point)
    column: csr_array  # (observation, channel)

    @cached_property
    def matrix(self) -> Sparse:
        """(observation, grid point × channel)"""
        return Sparse.of(row_products(self.horizontal, self.column))

    def __call__(self, increment: Tensor) -> Tensor:
        """From (channel, lat, lon) to (observation,)."""
        return self.matrix @ increment.permute(1, 2, 0).flatten()

    def adjoint(self, dual: Tensor) -> Tensor:
        fields = self.matrix.transposed_times(dual).view(*self.background.grid.shape, -1)
        return fields.permute(2, 0, 1).contiguous()

    def std(self, fields: State, correlation: Floats) -> Floats:
        """Of the equivalents, from that of the fields and their correlation (channel, channel)."""
        table, horizontal = self.H.table, self.horizontal
        if fields.grid != self.background.grid:
            horizontal = bilinear(fields.grid, table.lat, table.lon)
        return of_sums(self.column, horizontal, fields.values[0].flatten(1), correlation)
