"""Reports that a later correction replaces."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc.observations import Observations

ANONYMOUS = ("", "SHIP", "MASKSTID")  # Many stations share these.


def superseded(table: Observations) -> NDArray[np.bool_]:
    """The rows whose report also comes with a higher update number, wherever in the table.

    A correction replaces its whole report, so it can move a station or withdraw a value. But a
    sounding is sent in parts, each corrected alone, so there it replaces only what it repeats.
    """
    replaced = np.zeros(len(table), bool)
    if not table["update_number"].any():
        return replaced
    corrected = table.station.filter(table["update_number"] > 0).unique()
    rows = np.flatnonzero(pc.is_in(table.station, corrected))
    table = table[rows]
    platform = table.report_type % 100
    in_parts = (platform >= 20) & (platform < 30)
    # One satellite reports from many places at once.
    nameless = np.asarray(pc.is_in(table.station, pa.array(ANONYMOUS)))
    by_place = nameless | (platform >= 40) & (platform < 80)
    keys = {
        "station": table.station,
        "time": table.time,
        "platform": platform,
        "variable": np.where(in_parts, table.variable, 0),
        "level": np.where(in_parts & ~table.surface, table.pressure, 0),
        "lat": np.where(by_place, table.lat, 0),
        "lon": np.where(by_place, table.lon, 0),
    }
    reports = pa.table(keys | {"update": table["update_number"], "row": rows})
    latest = reports.group_by(list(keys), use_threads=False).aggregate([("update", "max")])
    both = reports.join(latest, list(keys), use_threads=False)
    replaced[np.asarray(both["row"])] = np.asarray(pc.less(both["update"], both["update_max"]))
    return replaced
