"""Stations that quality control keeps rejecting."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess.store.layout import FEEDBACK
from firstguess.store.reading import DamagedError
from firstguess.verify.columns import has_fate, read_columns
from firstguess.verify.history import History
from firstguess.verify.labels import QUANTITIES
from firstguess_obsproc.qc import Fate
from firstguess_obsproc.text import FORMULA

PERIOD = timedelta(days=30)  # Stations get mended.
FEWEST_CYCLES = 3
MAX_SUSPECTS = 5000  # With more, it is not the stations that are wrong.

_FAULTS = (Fate.RANGE, Fate.BACKGROUND, Fate.BUDDY)
# Identifiers that a station list gives back as they were, and that no spreadsheet would run.
_LISTABLE = re.compile(r"(?!(?i:stations?|(station[ _]?|s)?id|wmo)$)(\w[\w/-]*|[^\W\d][\w ./-]*\w)")


@dataclass(frozen=True)
class Suspect:
    station: str
    quantity: int
    checked: int
    rejected: int
    cycles: int  # with a rejection
    mean_omb: float  # of the rejected values


@dataclass(frozen=True)
class Suspects:
    ranked: list[Suspect]  # the most often rejected first
    listed: list[str]  # on the run's reject list already, and so never checked

    @property
    def stations(self) -> list[str]:
        return list(dict.fromkeys(suspect.station for suspect in self.ranked))

    @property
    def unlistable(self) -> list[str]:
        return [name for name in self.stations + self.listed if not _LISTABLE.fullmatch(name)]

    def reject_list(self) -> str:
        """A file for `qc.reject`."""
        lines = ["# Often rejected", *filter(_LISTABLE.fullmatch, sorted(self.stations))]
        if self.listed:
            lines += ["# Listed already", *filter(_LISTABLE.fullmatch, self.listed)]
        return "\n".join(lines) + "\n"

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow([*(field.name for field in fields(Suspect)), "unit"])
        for suspect in self.ranked:
            station = re.sub(rf"^(\s*{FORMULA})", r"'\1", suspect.station)
            label = QUANTITIES[suspect.quantity]
            mean = round(float(suspect.mean_omb), 2) if np.isfinite(suspect.mean_omb) else ""
            counts = (suspect.checked, suspect.rejected, suspect.cycles)
            writer.writerow([station, label.name, *counts, mean, label.unit])
        return "\ufeff" + text.getvalue()  # without the mark, Excel assumes a code page


def find_suspects(run: History) -> Suspects:
    """Those with half or more of one quantity's values rejected, in several recent cycles."""
    faults, rosters = [], []
    for number, cycle in enumerate(run.cycles):
        if cycle.status == "unreadable" or run.cycles[-1].time - cycle.time >= PERIOD:
            continue
        try:
            make = partial(_sum_stations, cycle.path)
            digest = pa.BufferReader(run.cache.get("stations", cycle.identity(FEEDBACK), make))
        except DamagedError as error:
            cycle.warnings.append(str(error))
            continue
        rejected, roster = (pa.ipc.open_stream(digest).read_all() for _ in range(2))
        if len(roster):
            faults.append(rejected.append_column("cycle", pa.repeat(number, len(rejected))))
            rosters += roster.to_batches()
    if not rosters:
        return Suspects([], [])

    groups = pa.concat_tables(faults).group_by(["station", "quantity"], use_threads=False)
    often = groups.aggregate([([], "count_all"), ("cycle", "count_distinct"), ("omb", "mean")])
    often = often.rename_columns({"count_all": "rejected", "cycle_count_distinct": "cycles"})
    often = often.filter((pc.field("cycles") >= FEWEST_CYCLES) & (pc.field("station") != ""))
    each = np.arange(len(often)), np.asarray(often["quantity"])
    checked = sum(_checked(roster, often["station"])[each] for roster in rosters)
    often = often.append_column("checked", pa.array(checked))
    often = often.filter(pc.field("rejected") * 2 >= pc.field("checked")).sort_by(
        [("cycles", "descending"), ("rejected", "descending"), ("station", "ascending")]
    )
    ranked = [  # A mean of no departures is None, which becomes NaN.
        Suspect(mean_omb=np.float64(row.pop("omb_mean")) * QUANTITIES[row["quantity"]].scale, **row)
        for row in often.slice(0, MAX_SUSPECTS).to_pylist()
    ]
    return Suspects(ranked, _still_listed(rosters))


def _still_listed(rosters: Sequence[pa.RecordBatch]) -> list[str]:
    """A station that is checked again has been taken off the list."""
    listed = pa.array([], pa.string())
    for roster in rosters:
        listed = listed.filter(~_checked(roster, listed).any(1))
        listed = pa.concat_arrays([listed, roster["station"].filter(roster["listed"])]).unique()
    return sorted(listed.to_pylist())


def _checked(roster: pa.RecordBatch, stations: pa.Array) -> NDArray[np.int64]:
    """How many values (station, quantity) were checked in one cycle."""
    counts = np.zeros((len(stations), len(QUANTITIES)), np.int64)
    if len(stations):
        rows = np.asarray(pc.index_in(stations, roster["station"]).fill_null(-1))
        checked = np.asarray(roster["checked"].values).reshape(-1, len(QUANTITIES))
        counts[rows >= 0] = checked[rows[rows >= 0]]
    return counts


def _sum_stations(folder: Path) -> bytes:
    """Two Arrow streams: the rejected values, and a roster with a row for each station."""
    table = read_columns(folder, ["station", "omb"])
    table["omb"] = pa.array(table["omb"], from_pandas=True)  # NaN becomes null
    faults = pa.table({name: table[name] for name in ("station", "quantity", "omb")})
    stations = table["station"].dictionary_encode()
    number, size = np.asarray(stations.indices), len(stations.dictionary)
    cells = (number * len(QUANTITIES) + table["quantity"])[has_fate(table, Fate.USED, *_FAULTS)]
    checked = np.bincount(cells, minlength=size * len(QUANTITIES)).clip(max=2**16 - 1)
    roster = {
        "station": stations.dictionary,
        "checked": pa.FixedSizeListArray.from_arrays(checked.astype(np.uint16), len(QUANTITIES)),
        "listed": np.bincount(number[has_fate(table, Fate.LISTED)], minlength=size) > 0,
    }
    sink = io.BytesIO()
    for part in faults.filter(has_fate(table, *_FAULTS)), pa.table(roster):
        with pa.ipc.new_stream(sink, part.schema) as writer:
            writer.write_table(part)
    return sink.getvalue()
