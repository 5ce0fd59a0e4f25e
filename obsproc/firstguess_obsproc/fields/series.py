"""What a file offers, and what reading it gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.fields.humidity import Saturation
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values

# Files hold these two beside their channels, but no state does.
OROGRAPHY, LAND = Channel("orography"), Channel("land fraction")


@dataclass(frozen=True, eq=False)
class Fields:
    values: Values  # (channel, lat, lon), SI units
    grid: Grid
    channels: Channels
    time: datetime  # when the values are valid, with its zone

    def __post_init__(self) -> None:
        expected = (len(self.channels), *self.grid.shape)
        if self.values.shape != expected:
            raise ValueError(f"fields need the shape {expected}, not {self.values.shape}")
        if self.time.tzinfo is None:
            raise ValueError("the time of fields needs a zone")


@dataclass(frozen=True)
class Series:
    """One channel of one member in one file, not yet decoded."""

    path: Path
    channel: Channel
    places: Mapping[datetime, Sequence[Any]]  # where in the file each valid time is found
    load: Callable[[Any], tuple[Values, Grid]]  # a place's field in SI units, NaN where missing
    member: int | None = None
    substitute: bool = False  # such as gh for z: used only where the first choice is absent
    spread: bool = False  # a standard deviation, not a state
    summary: bool = False  # a mean or an extreme over a day or more, so no one time's state
    saturation: Saturation = Saturation.WATER  # of its maker's relative humidity
