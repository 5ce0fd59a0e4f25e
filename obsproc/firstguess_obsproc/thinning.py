"""Choosing the satellite values that a cycle takes, out of many more than it can tell apart."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc.observations import OCCULTED, Observations, Variable
from firstguess_obsproc.wind_screening import are_winds

Mask = NDArray[np.bool_]
Index = NDArray[np.intp]

# Neighbouring winds share the error of their cloud's height, so more of them add little.
BOX_DEGREES, BOX_PA = 1.8, 10_000.0
# Winds with no quality indicator were chosen by their producer, unless there are this many.
MOST_UNRATED = 50_000
_FROM_DUMP = r"^(IR|VI|CT|WV|SW)\d{3}$"  # the names that their reader gives
# What a state cannot resolve of an occultation is uncorrelated beyond half of this.
LAYER_M = 1000.0


def thin(table: Observations, sound: Mask, withheld: Mask, ceiling: float) -> Mask:
    """The rows to keep: all but satellite winds and occultations that others stand for.

    A row that is not `sound` is kept only for want of one that is. Withheld rows compete among
    themselves, so that they change nothing that is used. Occultations end at `ceiling`, in m.
    """
    keep = np.ones(len(table), bool)
    pair = (table.variable[:-1] == Variable.U) & (table.variable[1:] == Variable.V)
    u = np.flatnonzero(pair & are_winds(table.report_type[:-1]))  # Readers put v right after u.
    copied = _copies(table, u)
    keep[u[copied]] = keep[u[copied] + 1] = False
    u = u[~copied]
    unrated = np.isnan(table.percent_confidence[u])
    u = u if unrated.sum() > MOST_UNRATED else u[~unrated]
    keep[u] = keep[u + 1] = False
    u = u[_best(_boxes(table, u), withheld[u], _merit(table, u, sound[u]))]
    keep[u] = keep[u + 1] = True

    rows = np.flatnonzero(np.isin(table.variable, OCCULTED) & ~np.isnan(table.occultation_height))
    keep[rows] = False
    rows = rows[(table.occultation_height[rows] >= 0) & (table.occultation_height[rows] < ceiling)]
    keep[rows[_spaced(table[rows], sound[rows], withheld[rows])]] = True
    return keep


def _copies(table: Observations, u: Index) -> Mask:
    """NCEP makes prepbufr's winds from its dump, so they are left out where that is at hand.

    So are winds without an indicator, if others of their satellite and tracer have one.
    """
    names = table.station.take(u).dictionary_encode()
    source, rated = np.asarray(names.indices), ~np.isnan(table.percent_confidence[u])
    dumped = np.asarray(pc.match_substring_regex(names.dictionary, _FROM_DUMP))
    rates = np.bincount(source[rated], minlength=len(dumped)) > 0
    return np.asarray(dumped.any() & (~dumped[source] | rates[source] & ~rated))


def _boxes(table: Observations, rows: Index) -> Index:
    """Boxes keep their width toward the poles."""
    lat, lon, pressure = (np.nan_to_num(c[rows]) for c in (table.lat, table.lon, table.pressure))
    bands, sectors = round(180 / BOX_DEGREES), round(360 / BOX_DEGREES)
    band = ((lat + 90) / BOX_DEGREES).clip(0, bands - 1).astype(np.intp)
    count = np.ceil(sectors * np.sin(np.pi * (np.arange(bands) + 0.5) / bands))[band]
    sector = (lon / 360 * count).clip(0, count - 1).astype(np.intp)
    layer = (pressure / BOX_PA + 0.5).clip(0, 11).astype(np.intp)
    return np.asarray((layer * bands + band) * sectors + sector)


def _merit(table: Observations, rows: Index, sound: Mask) -> Index:
    quality = np.nan_to_num(table.percent_confidence[rows]).clip(0, 100).astype(np.intp)
    # Many share the highest indicator. The first in the file would always be the earliest.
    lot = (table.lat[rows].view(np.uint32) * np.uint32(2654435761)) >> 16
    return np.asarray(((128 * sound + quality) << 16) + lot)


def _spaced(table: Observations, sound: Mask, withheld: Mask) -> Index:
    """Of each profile, the value nearest the middle of each layer."""
    station = _codes(table.station)
    profile = _codes(_codes(table.time) * len(table) + station)
    layer, offset = np.divmod(table.occultation_height, LAYER_M)
    merit = (LAYER_M * (1 + sound) - np.abs(offset - LAYER_M / 2)).astype(np.intp)
    # Refractivity is computed from the angles, so using both would count the profile twice.
    bending = table.variable == Variable.BENDING_ANGLE
    rows = np.flatnonzero(bending | (np.bincount(profile, bending) == 0)[profile])
    box = _codes(layer[rows].astype(np.intp) * len(table) + profile[rows])
    return rows[_best(box, withheld[rows], merit[rows])]


def _codes(keys: Any) -> Index:
    return np.asarray(pa.array(keys).dictionary_encode().indices, np.intp)


def _best(box: Index, withheld: Mask, merit: Index) -> Index:
    """The place of the highest merit in each box; of equals, the first."""
    box, backward = 2 * box + withheld, np.arange(len(box))[::-1]
    highest = np.full(box.max(initial=0) + 1, -1)
    np.maximum.at(highest, box, merit << 32 | backward)
    return np.asarray(len(box) - 1 - (highest[highest >= 0] & 0xFFFFFFFF))
