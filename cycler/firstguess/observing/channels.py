"""The check of whole series, such as a sounder's channel that has failed."""

from __future__ import annotations

import numpy as np

from firstguess.observing.notices import Entry
from firstguess.observing.sites import split
from firstguess_obsproc import types
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate, Mask

_FEWEST, _FAILED = 50, 3.0  # values; and times the size that is expected, or that the others have


def failed_channels(departures: Observations, expected: Floats) -> tuple[Mask, list[Entry]]:
    """The rows of each series that has become noisy or stuck, and what cycle.json says of it."""
    failed, entries = np.zeros(len(departures), bool), []
    is_channel = types.look_up(departures.variable, lambda v: bool(types.type_of(v.code).identity))
    if not is_channel.any():
        return failed, []
    names, series = types.named_series(departures)
    parts = split(np.arange(len(series)), series)
    # The median of |N(0, 1)| is 0.6745.
    sizes = [np.median(np.abs(departures.value[rows]) / expected[rows]) / 0.6745 for rows in parts]
    for name, rows, size in zip(names, parts, sizes, strict=True):
        if (
            is_channel[rows[0]]
            and len(rows) >= _FEWEST
            and size > _FAILED * max(np.median(sizes), 1)
        ):
            failed[rows] = True
            warning = f"{name} is held out: its departures are {size:.1f} times their expected size"
            entry = {"fate": Fate.GROUP.name.lower(), "variables": [name], "values": len(rows)}
            entries.append(entry | {"size": round(float(size), 1), "warning": warning})
    return failed, entries
