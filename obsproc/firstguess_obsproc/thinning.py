"""Choosing the satellite values that a cycle takes, out of many more than it can tell apart."""

from __future__ import annotations

import numpy as np

from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.thermo import Array


def boxes(lat: Array, lon: Array, degrees: float) -> Index:
    """A number for each box of about this width, which they keep toward the poles."""
    bands = round(180 / degrees)
    band = ((np.nan_to_num(lat) + 90) / (180 / bands)).clip(0, bands - 1).astype(np.intp)
    count = np.ceil(2 * bands * np.sin(np.pi * (np.arange(bands) + 0.5) / bands))[band]
    sector = (np.nan_to_num(lon) / 360 * count).clip(0, count - 1).astype(np.intp)
    return np.asarray(band * 2 * bands + sector)


def best(box: Index, passive: Mask, merit: Index) -> Index:
    """The place of the highest merit in each box; of equals, the first. Merits have 31 bits."""
    box, backward = 2 * box + passive, np.arange(len(box))[::-1]
    highest = np.full(box.max(initial=0) + 1, -1)
    np.maximum.at(highest, box, merit << 32 | backward)
    return np.asarray(len(box) - 1 - (highest[highest >= 0] & 0xFFFFFFFF))
