"""What the analysis asks of each kind of observation.

Every process that reads a file loads the plug-ins, which import this. So it does without torch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from scipy.sparse import csr_array
    from torch import Tensor

    from firstguess.core.terrain import Terrain
    from firstguess.observing.columns import Columns
    from firstguess_obsproc.channels import Channels
    from firstguess_obsproc.grid import Floats, Grid
    from firstguess_obsproc.observations import Observations
    from firstguess_obsproc.thermo import Array
    from firstguess_obsproc.types.base import Mask, ObsType


@runtime_checkable
class Operator(Protocol):
    """A function of the state's column at each observation's position."""

    def __call__(self, values: Tensor) -> Tensor:
        """Model equivalents (member, observation) of states (member, channel, lat, lon)."""

    def valid(self, values: Tensor) -> Mask:
        """Whether one state's equivalents mean anything. The background decides for a cycle.

        Those that do not are finite all the same, since any member may have some.
        """

    def jacobian(self, values: Tensor) -> csr_array:
        """Derivatives (observation, channel) by the column's values, at one state.

        With bilinear interpolation this is the tangent linear, and its transpose the adjoint.
        """


@dataclass(frozen=True)
class Assessment:
    """Arrays of shape (observation,)."""

    modelled: Mask  # whether the state has the fields to compare it with
    error: Floats  # its own error together with that of the comparison, before any learning
    pressure: Array  # its own or, if it is of a whole column, where it acts most


class Instrument:
    """A type of observation with its operator. Each table that it is given has only its own rows.

    A plug-in sets `type` and `fields`, and defines `equivalents`. The built-in instruments have
    kernels of their own, and so define `assess` and `operator` instead.
    """

    type: ObsType
    fields: Sequence[str] = ()  # the state's variables that it reads, such as t, q and msl
    pointwise = False  # whether each row is the value of one channel

    def equivalents(self, table: Observations, columns: Columns) -> Tensor:
        """(member, row), each from its own column alone, in differentiable operations."""
        raise NotImplementedError(f"the instrument of {self.type.name} has no `equivalents`")

    def pressure(self, table: Observations) -> ArrayLike:
        """Where each value of a whole column acts most, in Pa. Localisation is centred there."""
        return 50_000

    def assess(self, table: Observations, channels: Channels, terrain: Terrain) -> Assessment:
        from firstguess.observing.columns import channels_of

        modelled = np.full(len(table), bool(channels_of(self.fields, channels)))
        deep = np.isin(table.variable, [v.code for v in self.type.variables if v.place == "column"])
        pressure = np.where(deep, self.pressure(table), table.pressure)
        return Assessment(modelled, table.error.astype(float), pressure)

    def operator(
        self, table: Observations, grid: Grid, channels: Channels, terrain: Terrain, device: str
    ) -> Operator:
        """For observations that are all `modelled`."""
        from firstguess.observing.columns import ColumnOperator, Sampler

        sampler = Sampler(self.fields, table.lat, table.lon, grid, channels, device)
        return ColumnOperator(self, table, sampler)
