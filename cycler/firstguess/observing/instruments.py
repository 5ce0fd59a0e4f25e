"""All instruments as one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.in_situ import InSituInstrument
from firstguess.observing.instrument import Assessment, Instrument, Operator
from firstguess.observing.occultation import OccultationInstrument
from firstguess_obsproc import types
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.superobs import Index


@cache
def installed() -> tuple[Instrument, ...]:
    """In the order of their types."""
    for plug_in in types.plug_ins():
        if not (isinstance(plug_in, Instrument) and plug_in.fields):
            raise InputError(f"{plug_in.type.name}: its class must be an Instrument with `fields`")
    return (InSituInstrument(), OccultationInstrument(), *types.plug_ins())


def shares(table: Observations) -> Iterator[tuple[Instrument, Index, Observations]]:
    """The instruments that it holds, with their rows and the table of those."""
    for one, rows in types.shares(table):
        instrument = installed()[types.installed().index(one)]
        yield instrument, rows, table if len(rows) == len(table) else table[rows]


def assess(table: Observations, channels: Channels, terrain: Terrain) -> Assessment:
    whole = Assessment(np.zeros(len(table), bool), table.error.astype(float), table.pressure.copy())
    for instrument, rows, part in shares(table):
        for name, column in vars(instrument.assess(part, channels, terrain)).items():
            getattr(whole, name)[rows] = column
    return whole


def operator_for(table: Observations, state: State, terrain: Terrain) -> Operator:
    """For states like this one, and observations that are all `modelled`."""
    space = state.grid, state.channels, terrain, str(state.values.device)
    held = list(shares(table))
    if len(held) <= 1:
        return (held[0][0] if held else installed()[0]).operator(table, *space)
    parts = tuple(instrument.operator(part, *space) for instrument, _, part in held)
    return _Stacked(parts, np.concatenate([rows for _, rows, _ in held]).argsort(kind="stable"))


def rows_of(operator: Operator, rows: Index) -> Operator:
    if isinstance(operator, _Stacked):
        return _Stacked(operator.parts, operator.order[rows])
    return _Stacked((operator,), rows)


def pointwise(table: Observations) -> Mask:
    """The rows that are each the value of one channel."""
    return np.isin(table.variable, [c for i in installed() if i.pointwise for c in i.type.codes])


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
