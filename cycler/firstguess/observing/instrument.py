"""What the analysis asks of each kind of observation.

Every process that reads a file loads the plug-ins, which import this. So it does without torch.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray
    from scipy.sparse import csr_array
    from torch import Tensor

    from firstguess.config.cycle import CycleSettings
    from firstguess.core.mapping import Map
    from firstguess.core.state import State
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


@dataclass(frozen=True)
class Cloud:
    """What cloud has done to each departure. Arrays of shape (observation,)."""

    spoilt: Mask  # It cannot be used.
    effect: Floats  # the expected change to its value, which is taken out
    doubt: Floats  # what its error is multiplied by, since that is not known exactly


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

    def bias_predictors(self, table: Observations, columns: Columns) -> ArrayLike | None:
        """Up to 7 numbers (row, predictor) of about size 1, from the background's columns.

        Each series' bias is then a constant plus multiples of these, which the analysis learns.
        """
        return None

    def usage(self, table: Observations, settings: CycleSettings) -> ArrayLike:
        """A `Usage`, which holds where it is stricter than that of the report's type."""
        return 0

    def thin(
        self, table: Observations, sound: Mask, passive: Mask, like: State, settings: CycleSettings
    ) -> tuple[Mask, Mapping[str, NDArray[Any]]]:
        """The rows that are kept and, if they stand for averages, their new columns."""
        return self.type.thin(table, sound, passive, like.channels), {}

    def cloud(
        self, departures: Observations, observed: Array, slopes: csr_array, background: State,
        one_sided: bool,
    ) -> Cloud | None:  # fmt: skip
        """`slopes` is the Jacobian. Only a likelihood that is `one_sided` can use cloudy values."""
        return None

    def assess(self, table: Observations, channels: Channels, terrain: Terrain) -> Assessment:
        from firstguess.observing.columns import channels_of

        modelled = np.full(len(table), bool(channels_of(self.fields, channels)))
        deep = np.isin(table.variable, [v.code for v in self.type.variables if v.place == "column"])
        pressure = np.where(deep, self.pressure(table), table.pressure)
        return Assessment(modelled, table.error.astype(float), pressure)

    def operator(
        self, table: Observations, grid: Grid, channels: Channels, terrain: Terrain, device: str,
        mapper: Map = map,
    ) -> Operator:  # fmt: skip
        """For observations that are all `modelled`. A costly operator gives `mapper` its work."""
        from firstguess.observing.columns import ColumnOperator, Sampler, channels_of

        sampler = Sampler(
            channels_of(self.fields, channels), table.lat, table.lon, grid, channels, device
        )
        return ColumnOperator(self, table, sampler)
