"""What the analysis asks of each kind of observation."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.terrain import Terrain
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Mask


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


class Instrument(Protocol):
    """A module with these names. `instruments.py` lists them."""

    VARIABLES: Collection[Variable]  # the rows of a table that are its own
    AVERAGED: bool  # whether neighbouring departures may be merged into superobs

    def assess(self, table: Observations, channels: Channels, terrain: Terrain) -> Assessment: ...

    def operator(
        self, table: Observations, grid: Grid, channels: Channels, terrain: Terrain, device: str
    ) -> Operator:
        """For observations that are all `modelled`."""
