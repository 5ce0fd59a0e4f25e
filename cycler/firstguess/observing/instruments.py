"""All instruments as one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing import in_situ, occultation
from firstguess.observing.instrument import Assessment, Instrument, Operator
from firstguess_obsproc import thinning
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.observations import OCCULTED, Observations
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


def pointwise(table: Observations) -> Mask:
    """The rows that are each the value of one channel."""
    return ~np.isin(table.variable, OCCULTED)


def thin(
    table: Observations, sound: Mask, passive: Mask, channels: Channels
) -> tuple[Mask, dict[str, int]]:
    """The rows that are kept, and how many values of each kind are not."""
    keep = thinning.thin(table, sound, passive, occultation.ceiling(channels))
    occulted = np.isin(table.variable[~keep], OCCULTED)
    counts = {"satellite winds": int((~occulted).sum()), "occultations": int(occulted.sum())}
    return keep, {name: n for name, n in counts.items() if n}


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
