"""All instruments as one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing import in_situ, occultation
from firstguess.observing.instrument import Assessment, Instrument, Operator
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.superobs import Index

INSTRUMENTS: tuple[Instrument, ...] = (in_situ, occultation)


def assess(table: Observations, channels: Channels, terrain: Terrain) -> Assessment:
    whole = Assessment(np.zeros(len(table), bool), table.error.astype(float))
    for instrument, rows in _shares(table):
        own = instrument.assess(
            table if len(rows) == len(table) else table[rows], channels, terrain
        )
        whole.modelled[rows], whole.error[rows] = own.modelled, own.error
    return whole


def averaged(table: Observations) -> Mask:
    return np.isin(table.variable, [v for i in INSTRUMENTS if i.AVERAGED for v in i.VARIABLES])


def operator_for(table: Observations, state: State, terrain: Terrain) -> Operator:
    """For states like this one, and observations that are all `modelled`."""
    space = state.grid, state.channels, terrain, str(state.values.device)
    shares = list(_shares(table))
    if len(shares) <= 1:
        return (shares[0][0] if shares else in_situ).operator(table, *space)
    parts = tuple(instrument.operator(table[rows], *space) for instrument, rows in shares)
    return _Stacked(parts, np.concatenate([rows for _, rows in shares]).argsort(kind="stable"))


def rows_of(operator: Operator, rows: Index) -> Operator:
    if isinstance(operator, _Stacked):
        return _Stacked(operator.parts, operator.order[rows])
    return _Stacked((operator,), rows)


@dataclass(frozen=True)
class Operators:
    """A table's operator for each kind of state, made when it is first asked for."""

    table: Observations
    terrain: Terrain
    _made: dict[tuple[Grid, Channels], Operator] = field(default_factory=dict, repr=False)

    def __call__(self, like: State) -> Operator:
        if (key := (like.grid, like.channels)) not in self._made:
            self._made[key] = operator_for(self.table, like, self.terrain)
        return self._made[key]


def _shares(table: Observations) -> Iterator[tuple[Instrument, Index]]:
    for instrument in INSTRUMENTS:
        if (rows := np.flatnonzero(np.isin(table.variable, list(instrument.VARIABLES)))).size:
            yield instrument, rows


@dataclass(frozen=True)
class _Stacked:
    parts: tuple[Operator, ...]
    order: Index  # where each row of the table stands among the parts' rows

    def __call__(self, values: Tensor) -> Tensor:
        order = torch.from_numpy(self.order).to(values.device)
        return torch.cat([part(values) for part in self.parts], 1).index_select(1, order)

    def valid(self, values: Tensor) -> Mask:
        return np.concatenate([part.valid(values) for part in self.parts])[self.order]

    def jacobian(self, values: Tensor) -> csr_array:
        return vstack([part.jacobian(values) for part in self.parts], format="csr")[self.order]
