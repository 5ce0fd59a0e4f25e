"""Temperature, humidity, wind, height and pressure at one point. Satellite winds are among them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from firstguess_obsproc import thinning
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.types.base import CLASSES, Mask, Observable, ObsType, Sensor
from firstguess_obsproc.wind_screening import are_winds

# Neighbouring winds share the error of their cloud's height, so more of them add little.
BOX_DEGREES, BOX_PA = 1.8, 10_000.0
# Winds with no quality indicator were chosen by their producer, unless there are this many.
MOST_UNRATED = 50_000
_FROM_DUMP = r"^(IR|VI|CT|WV|SW)\d{3}$"  # the names that their reader gives
_AIRCRAFT, _SOUNDINGS = (130, 131, 133, 134, 135), (120, 132)

T, Q, U, V, GH, PS, MSL, TV = list(Variable)[:8]
_VARIABLES = (
    Observable(GH, "gh", "m", (-1500, 60_000), label="height",
               family="height", gross=600, buddy_km=450),
    Observable(T, "t", "K", (170, 335), label="temperature",
               surface_label="2 m temperature", family="temperature", gross=25),
    Observable(TV, "tv", "K", (170, 345), label="virtual temperature",
               surface_label="2 m virtual temperature", family="temperature", gross=25),
    Observable(U, "u", "m/s", (-160, 160), label="u wind", surface_label="10 m u wind", gross=70),
    Observable(V, "v", "m/s", (-160, 160), label="v wind", surface_label="10 m v wind", gross=70),
    Observable(Q, "q", "kg/kg", (0, 0.045), label="specific humidity",
               surface_label="2 m specific humidity", shown=("g/kg", 1000), buddy_km=150),
    Observable(MSL, "msl", "Pa", (86_000, 109_500), label="sea-level pressure",
               place="surface", shown=("hPa", 0.01), family="height", gross=8000, buddy_km=400),
    Observable(PS, "ps", "Pa", (45_000, 110_000), label="station pressure",
               place="surface", shown=("hPa", 0.01), family="height", gross=8000, buddy_km=400),
)  # fmt: skip


class InSituType(ObsType):
    """Its default errors depend on the report's type, and are in `readers/default_errors.py`."""

    @property
    def sensors(self) -> Sequence[Sensor]:
        """Restarts store their places in this list."""
        return (
            Sensor("pressure", (PS, MSL), ("hPa", 100), (300, 300), 450),
            Sensor("temperature", (T, TV), ("K", 1), (3, 7.5), 350, 1300),
            Sensor("height", (GH,), ("m", 1), (40, 40), 450),
            Sensor("wind", (U, V), None, (0.4, 0.7)),
            Sensor("humidity", (Q,), None, (0.7, 0.9)),
        )

    def thin(self, table: Observations, sound: Mask, passive: Mask, channels: Channels) -> Mask:
        """Keep one satellite wind in each box, and every other value."""
        keep = np.ones(len(table), bool)
        pair = (table.variable[:-1] == U) & (table.variable[1:] == V)
        u = np.flatnonzero(pair & are_winds(table.report_type[:-1]))  # Readers put v right after u.
        copied = _copies(table, u)
        keep[u[copied]] = keep[u[copied] + 1] = False
        u = u[~copied]
        unrated = np.isnan(table["percent_confidence"][u])
        u = u if unrated.sum() > MOST_UNRATED else u[~unrated]
        keep[u] = keep[u + 1] = False
        u = u[thinning.best(_boxes(table, u), passive[u], _merit(table, u, sound[u]))]
        keep[u] = keep[u + 1] = True
        return keep

    def error_class(self, table: Observations) -> Index:
        kind = table.report_type.astype(np.int64)
        return np.where(kind < CLASSES, kind, 0).clip(min=0)

    def corrected_by_station(self, table: Observations) -> Mask:
        """Barometers, and the thermometers of aircraft."""
        barometer = np.isin(table.variable, (PS, MSL)) & ~np.isin(table.report_type, _SOUNDINGS)
        return np.asarray(barometer | (table.variable == T) & np.isin(table.report_type, _AIRCRAFT))

    def anchors(self, table: Observations) -> Mask:
        """Soundings, and values from fields, which have the type 0."""
        mass = np.isin(table.variable, (T, TV, Q, GH)) & ~table.surface
        return np.asarray(mass & np.isin(table.report_type, (0, *_SOUNDINGS)))


IN_SITU = InSituType("weather reports", _VARIABLES)


def _copies(table: Observations, u: Index) -> Mask:
    """NCEP makes prepbufr's winds from its dump, so they are left out where that is at hand.

    So are winds without an indicator, if others of their satellite and tracer have one.
    """
    names = table.station.take(u).dictionary_encode()
    name, rated = np.asarray(names.indices), ~np.isnan(table["percent_confidence"][u])
    dumped = np.asarray(pc.match_substring_regex(names.dictionary, _FROM_DUMP))
    has_rated = np.bincount(name[rated], minlength=len(dumped)) > 0
    return np.asarray(dumped.any() & (~dumped[name] | has_rated[name] & ~rated))


def _boxes(table: Observations, rows: Index) -> Index:
    layer = (np.nan_to_num(table.pressure[rows]) / BOX_PA + 0.5).clip(0, 11).astype(np.intp)
    return np.asarray(12 * thinning.boxes(table.lat[rows], table.lon[rows], BOX_DEGREES) + layer)


def _merit(table: Observations, rows: Index, sound: Mask) -> Index:
    quality = np.nan_to_num(table["percent_confidence"][rows]).clip(0, 100).astype(np.intp)
    # Ties are common. A hash breaks them, since the file's order would favour the earliest.
    tie_break = (table.lat[rows].view(np.uint32) * np.uint32(2654435761)) >> 16
    return np.asarray(((128 * sound + quality) << 16) + tie_break)
