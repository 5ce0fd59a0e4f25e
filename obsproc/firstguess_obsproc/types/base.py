"""All that is particular to a type of observation, but for its operator, which needs torch."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.channels import Channels
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.thermo import Array

Mask = NDArray[np.bool_]

CODES, CLASSES = 16, 300  # that stored statistics have room for: variables, and classes of each


@dataclass(frozen=True)
class Observable:
    """A variable. Its sizes are in `unit`."""

    code: int  # A run stores what it learns under this number.
    name: str  # in tables
    unit: str
    range: tuple[float, float]  # a little beyond what any weather gives
    _: KW_ONLY
    error: float = math.nan  # of a value that comes without one
    # A row is at its own pressure, at the ground, or of the whole column and at no one level.
    place: Literal["level", "surface", "column"] = "level"
    label: str = ""  # in the report, if not its name
    surface_label: str = ""  # if it is also reported at the surface
    shown: tuple[str, float] | None = None  # the report's unit, and how many of it make `unit`
    typical: Callable[[Array], Array] | None = None  # its usual size at a height in m, for charts
    # Variables of one family see much the same errors, as `ps` and `gh` do. Blank: it is alone.
    family: str = ""
    gross: float = math.inf  # a departure that no agreeing neighbours can save
    buddy_km: float = 250  # the correlation length of the buddy check


@dataclass(frozen=True)
class Sensor:
    """Variables that go wrong together, for the check of whole networks."""

    name: str
    variables: tuple[int, ...]
    unit: tuple[str, float] | None  # and its size in SI units. None: a fault is a factor.
    # The least offsets that count as faults, aloft and at the surface. Valleys, coasts and the
    # day's heating give sound stations smaller ones over whole regions, with sharp edges too.
    least: tuple[float, float] = (1e30, 1e30)
    length_km: float = 300  # over which weather that the background missed is alike
    widest_km: float = 2500  # root-mean-square radius, within which it can be far off


@dataclass(frozen=True, eq=False)
class ObsType:
    """Its methods are given tables that hold only its own rows."""

    name: str  # of the network, in the plural
    variables: Sequence[Observable]
    _: KW_ONLY
    columns: Mapping[str, type] = field(default_factory=dict)  # its own: float, int or str
    required: Sequence[str] = ()  # those that a row must have
    identity: Sequence[str] = ()  # those that tell apart the values of one place and time
    scan: str = ""  # a column of whole numbers, by which the report shows each channel
    averaged: bool = True  # whether the departures of one cell are merged into a superob
    station_biases: bool = False  # whether each station's bias is learned and removed
    anchor: bool = False  # whether it is unbiased, so that others are corrected toward it
    alias: str = ""  # a pattern of stations' names; a station list may give just its first group

    @property
    def codes(self) -> list[int]:
        return [variable.code for variable in self.variables]

    @property
    def sensors(self) -> Sequence[Sensor]:
        """With no least offset, a network is held out only if its departures are wild."""
        return [Sensor(v.name.replace("_", " "), (v.code,), (v.unit, 1)) for v in self.variables]

    def default_error(self, variable: Observable, pressure: Array) -> Array:
        return np.full(len(pressure), variable.error)

    def thin(self, table: Observations, sound: Mask, passive: Mask, channels: Channels) -> Mask:
        """The rows that a cycle on these channels keeps.

        A row that is not `sound` is kept only for want of one that is. `passive` rows compete
        among themselves, so that they change nothing that is used.
        """
        return np.ones(len(table), bool)

    def error_class(self, table: Observations) -> Index:
        """Under `CLASSES`. Errors are learned for each class, variable and layer."""
        numbers = [table[name] for name in self.identity if self.columns[name] is int]
        return (numbers[-1] if numbers else table.report_type).astype(np.int64) % CLASSES

    def describe(self, identity: Mapping[str, Any]) -> str:
        """The name of one series, under which its bias is stored and the report shows it."""
        return ", ".join(f"{column} {value}" for column, value in identity.items())

    def corrected_by_station(self, table: Observations) -> Mask:
        return np.full(len(table), self.station_biases)

    def anchors(self, table: Observations) -> Mask:
        return np.full(len(table), self.anchor)
