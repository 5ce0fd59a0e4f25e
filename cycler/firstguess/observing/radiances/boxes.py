"""Averaging spots in boxes, so that a cycle's cost follows the area that each sounder covers.

A box keeps one view: the spots that one satellite saw in one pass, from much the same angle, and
through equally clear air. Their mean is given to the rows of one of them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess.observing.radiances.clouds import murk
from firstguess.observing.radiances.spots import Spots
from firstguess_obsproc import thinning
from firstguess_obsproc.groups import Index, group_numbers
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Mask
from firstguess_obsproc.types.radiance import RANGE

_PASS_SECONDS, _VIEW_DEGREES = 1200, 12
_ENOUGH = 8  # spots. Views that have so many take turns, and so every satellite has its share.
_AVERAGED = ("value", "lat", "lon", "zenith_angle", "scan_position")


def averaged(
    table: Observations, sound: Mask, passive: Mask, degrees: float
) -> tuple[Mask, dict[str, NDArray[Any]]]:
    """The rows that are kept, and their new columns."""
    sound = sound & (table.value > RANGE[0]) & (table.value < RANGE[1]) & (np.abs(table.lat) <= 90)
    keep, columns = np.ones(len(table), bool), {name: table[name].copy() for name in _AVERAGED}
    for spots in Spots.each(table):
        rows, places = spots.rows, spots.table
        values = spots.matrix(np.where(sound[rows], table.value[rows], np.nan), np.nan)
        heard, active = (np.bincount(spots.spot, x[rows]) > 0 for x in (sound, sound & ~passive))
        view, chosen = _views(spots, values, heard & ~active, degrees)

        count = np.bincount(view)
        keep[rows] = np.isin(np.arange(len(view)), chosen)[spots.spot]
        changed = keep[rows] & (count > 1)[view][spots.spot]
        rows, whose, channel = rows[changed], view[spots.spot[changed]], spots.channel[changed]
        # Brightness temperatures are nearly linear in the logarithm of the path's length.
        path = np.log(np.cos(np.radians(np.nan_to_num(places["zenith_angle"]).clip(-89, 89))))
        lat, lon, path, position, *means = (
            np.bincount(view, column) / count
            for column in (places.lat, places.lon, path, places["scan_position"], *values.T)
        )
        columns["lat"][rows], columns["lon"][rows] = lat[whose], lon[whose]
        columns["zenith_angle"][rows] = np.degrees(np.arccos(np.exp(path[whose])))
        columns["scan_position"][rows] = np.rint(position[whose])
        mean = np.array(means)[channel, whose]
        columns["value"][rows] = np.where(np.isnan(mean), table.value[rows], mean)
    return keep, {name: column[keep] for name, column in columns.items()}


def _views(
    spots: Spots, values: NDArray[np.float32], passive: Mask, degrees: float
) -> tuple[Index, Index]:
    """Each spot's view, and a spot of each box's best. A view's spots have the same channels."""
    table, present = spots.table, ~np.isnan(values)
    box, dimness = thinning.boxes(table.lat, table.lon, degrees), murk(spots, values)
    angle = spots.sounder.scan_angle(table["scan_position"]) // _VIEW_DEGREES
    keys = box, table["satellite"], table["antenna"], table.time.view(np.int64) // _PASS_SECONDS
    view = group_numbers(*keys, angle, passive, dimness, *np.packbits(present, 1).T)
    # Every channel counts, and each step of murk costs about as much as two.
    merit = present.any(1) * (present.sum(1).clip(max=100) - 2 * dimness + 5)
    merit = (_ENOUGH + 1) * merit + np.bincount(view)[view].clip(max=_ENOUGH)
    lot = (
        (table.lat.view(np.uint32) + table["satellite"].view(np.uint16)) * np.uint32(2654435761)
    ) >> 16
    return view, thinning.best(box, passive, (merit << 16) + lot)
