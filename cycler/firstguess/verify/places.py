"""The observations that a user chose to score at, and the boxes that scores are mapped in."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask, from_stations
from firstguess_obsproc.station_lists import read_station_list

ZONES = {"north": (20, 90), "tropics": (-20, 20), "south": (-90, -20)}

# Boxes are numbered by rows, from 90 N and 0 E.
_DEGREES, _ROWS, _COLUMNS = 5, 36, 72
BOXES = _ROWS * _COLUMNS
BOX_LAT = 90 - _DEGREES * (np.arange(BOXES) // _COLUMNS + 0.5)
BOX_LON = _DEGREES * (np.arange(BOXES) % _COLUMNS + 0.5)

_LAT, _LON = (rf"([+-]?[0-9]+(?:\.[0-9]*)?)\s*°?\s*([{sides}]?)" for sides in ("ns", "ew"))
_REGION = re.compile(r"\s*[,;/\s]\s*".join([_LAT, _LAT, _LON, _LON]))


@dataclass(frozen=True)
class Scope:
    region: tuple[float, ...] = ()  # south, north, west and east, in degrees
    stations: frozenset[str] | None = None
    words: str = ""  # that follow "observations"

    @classmethod
    def of(cls, region: str | None, stations: Path | None) -> Scope:
        edges, words = tuple[float, ...](), []
        if region is not None:
            south, north, west, east = edges = _parse_region(region)
            words += [f"in {_angle(south, 'NS')} to {_angle(north, 'NS')}"]
            words += [f"{_angle(west, 'EW')} to {_angle(east, 'EW')}"] * (east - west < 360)
        words += [f"from the stations in {stations.name}"] if stations else []
        return cls(edges, read_station_list(stations) if stations else None, ", ".join(words))

    def holds(self, table: Observations) -> Mask:
        chosen = np.ones(len(table), bool)
        if self.region:
            south, north, west, east = self.region
            chosen &= (table.lat >= south) & (table.lat <= north)
            chosen &= (table.lon - west) % 360 <= east - west + 360 * (east < west)
        return chosen if self.stations is None else chosen & from_stations(table, self.stations)


def zone_of(lat: NDArray[np.floating]) -> NDArray[np.intp]:
    """Each latitude's place in `ZONES`."""
    return np.add(lat <= ZONES["tropics"][1], lat < ZONES["tropics"][0], dtype=np.intp)


def box_of(table: Observations) -> NDArray[np.intp]:
    row = ((90 - table.lat) // _DEGREES).astype(np.intp).clip(0, _ROWS - 1)
    return np.asarray(row * _COLUMNS + (table.lon // _DEGREES).astype(np.intp) % _COLUMNS)


def box_map(name: str, title: str, unit: str, values: Floats) -> dict[str, Any]:
    """For the page, from values (box,) that are NaN where nothing was observed."""
    boxes = np.flatnonzero(np.isfinite(values))
    figures = [float(f"{value:.3g}") for value in values[boxes]]
    labels = {"name": name, "title": title, "unit": unit, "degrees": _DEGREES}
    return labels | {"boxes": boxes.tolist(), "values": figures}


def _parse_region(text: str) -> tuple[float, ...]:
    plain = text.strip().lower().replace("−", "-")
    if plain in ZONES:
        return (*ZONES[plain], -180, 180)
    if match := _REGION.fullmatch(plain):
        pairs = list(zip(match.groups()[::2], match.groups()[1::2], strict=True))
        south, north, west, east = (
            float(x) * (-1 if side in ("s", "w") else 1) for x, side in pairs
        )
        signed_twice = any(side and number[0] == "-" for number, side in pairs)
        on_earth = min(west, east) >= -180 and max(west, east) <= 360 and abs(east - west) <= 360
        if -90 <= south < north <= 90 and on_earth and west != east and not signed_twice:
            return south, north, west, east
    raise InputError(
        f"--region {text[:60]!r}: give {', '.join(ZONES)}, or the southern, northern, western and "
        "eastern edges in that order, as in 35N,70N,10W,40E"
    )


def _angle(degrees: float, sides: str) -> str:
    return f"{abs(degrees):g}°{sides[degrees < 0]}"
