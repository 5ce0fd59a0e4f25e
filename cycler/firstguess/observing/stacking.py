"""Several operators as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from firstguess.observing.instrument import Operator
from firstguess_obsproc.groups import Index
from firstguess_obsproc.qc import Mask


def stacked(parts: Sequence[tuple[Operator, Index]]) -> Operator:
    """Each comes with its rows in the table, which rise."""
    operators, rows = zip(*parts, strict=True)
    order = np.concatenate(rows).argsort(kind="stable")
    return parts[0][0] if len(parts) == 1 else Stacked(operators, order)


def rows_of(operator: Operator, rows: Index) -> Operator:
    if isinstance(operator, Stacked):
        return Stacked(operator.parts, operator.order[rows])
    return Stacked((operator,), rows)


@dataclass(frozen=True)
class Stacked:
    parts: tuple[Operator, ...]
    order: Index  # where each row of the table stands among the parts' rows
    _orders: dict[torch.device, Tensor] = field(default_factory=dict, repr=False)

    def __call__(self, values: Tensor) -> Tensor:
        if values.device not in self._orders:
            self._orders[values.device] = torch.from_numpy(self.order).to(values.device)
        equivalents = torch.cat([part(values) for part in self.parts], 1)
        return equivalents.index_select(1, self._orders[values.device])

    def valid(self, values: Tensor) -> Mask:
        return np.concatenate([part.valid(values) for part in self.parts])[self.order]

    def jacobian(self, values: Tensor) -> csr_array:
        return vstack([part.jacobian(values) for part in self.parts], format="csr")[self.order]
