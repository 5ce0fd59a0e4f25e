"""All instruments as one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from firstguess.core.mapping import Map
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.in_situ import InSituInstrument
from firstguess.observing.instrument import Assessment, Instrument, Operator
from firstguess.observing.occultation import OccultationInstrument
from firstguess.observing.radiances import RadianceInstrument
from firstguess.observing.stacking import stacked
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
    return (InSituInstrument(), OccultationInstrument(), RadianceInstrument(), *types.plug_ins())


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


def operator_for(
    table: Observations, state: State, terrain: Terrain, mapper: Map = map
) -> Operator:
    """For states like this one, and observations that are all `modelled`."""
    space = state.grid, state.channels, terrain, str(state.values.device), mapper
    parts = [(instrument.operator(part, *space), rows) for instrument, rows, part in shares(table)]
    return stacked(parts) if parts else installed()[0].operator(table, *space)


def pointwise(table: Observations) -> Mask:
    """The rows that are each the value of one channel."""
    return np.isin(table.variable, [c for i in installed() if i.pointwise for c in i.type.codes])
