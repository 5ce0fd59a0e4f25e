"""Stations that quality control keeps rejecting."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from firstguess.store import FEEDBACK, DamagedError
from firstguess.verify.columns import has_fate, read_columns
from firstguess.verify.history import Run
from firstguess.verify.labels import QUANTITIES
from firstguess_obsproc.qc import Fate
from firstguess_obsproc.readers.tables import FORMULA

PERIOD = timedelta(days=30)  # Stations get mended.
FEWEST_CYCLES = 3

_FAULTS = (Fate.RANGE, Fate.BACKGROUND, Fate.BUDDY)
_SUMS = ("checked", "rejected", "cycles", "compared", "omb")
# Identifiers that a station list gives back as they were, and that no spreadsheet would run.
_LISTABLE = re.compile(r"(?!(?i:stations?|(station[ _]?|s)?id|wmo)$)(\w[\w/-]*|[^\W\d][\w ./-]*\w)")


@dataclass(frozen=True)
class Suspect:
    station: str
    quantity: int
    checked: int
    rejected: int
    cycles: int  # with a rejection
    mean_omb: float


@dataclass(frozen=True)
class Suspects:
    found: list[Suspect]  # the most often rejected first
    listed: list[str]  # on the run's reject list already, and so never checked

    @property
    def stations(self) -> list[str]:
        return list(dict.fromkeys(suspect.station for suspect in self.found))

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
        writer.writerow(
            ["station", "quantity", "checked", "rejected", "cycles", "mean_omb", "unit"]
        )
        for one in self.found:
            station, label = (
                re.sub(rf"^(\s*{FORMULA})", r"'\1", one.station),
                QUANTITIES[one.quantity],
            )
            mean = round(one.mean_omb, 2) if np.isfinite(one.mean_omb) else ""
            counts = (one.checked, one.rejected, one.cycles)
            writer.writerow([station, label.name, *counts, mean, label.unit])
        return "\ufeff" + text.getvalue()  # without the mark, Excel assumes a code page


def find_suspects(run: Run) -> Suspects:
    """Those with half or more of one quantity's values rejected, in several recent cycles."""
    tables = []
    for cycle in run.cycles:
        if cycle.status != "unreadable" and run.cycles[-1].time - cycle.time < PERIOD:
            try:
                make = partial(_sum_stations, cycle.path)
                digest = run.cache.get("stations", cycle.identity(FEEDBACK), make)
                tables.append(pa.ipc.open_stream(digest).read_all())
            except DamagedError as error:
                cycle.warnings.append(str(error))
    if not tables:
        return Suspects([], [])
    table = pa.concat_tables(tables)
    # A station that has been taken off the list is checked again, later than it was last listed.
    states = table.filter(pc.field("station").isin(_stations_with(table, "listed")))
    states = states.filter((pc.field("listed") > 0) | (pc.field("checked") > 0))
    last = states.group_by("station", use_threads=False).aggregate([("listed", "last")])
    listed = _stations_with(last, "listed_last").to_pylist()
    ever = table.filter(pc.field("station").isin(_stations_with(table, "rejected")))
    totals = _add_up(ever, _SUMS).filter(
        (pc.field("cycles") >= FEWEST_CYCLES) & (pc.field("rejected") * 2 >= pc.field("checked"))
    )
    found = [
        Suspect(
            *(row[name] for name in ("station", "quantity", "checked", "rejected", "cycles")),
            row["omb"] / (row["compared"] or np.nan) * QUANTITIES[row["quantity"]].scale,
        )
        for row in totals.to_pylist()
    ]
    found.sort(key=lambda one: (-one.cycles, -one.rejected, one.station, one.quantity))
    return Suspects(found, sorted(listed))


def _stations_with(table: pa.Table, count: str) -> pa.Array:
    return table.filter(pc.field(count) > 0)["station"].unique()


def _sum_stations(folder: Path) -> bytes:
    table = read_columns(folder, ["station", "omb"])
    checked = has_fate(table, Fate.USED, *_FAULTS)
    compared = checked & np.isfinite(table["omb"])
    terms = {
        "checked": checked,
        "rejected": has_fate(table, *_FAULTS),
        "compared": compared,
        "omb": np.where(compared, table["omb"], 0),
        "listed": has_fate(table, Fate.LISTED),
    }
    rows = pa.table({name: table[name] for name in ("station", "quantity")} | terms)
    sums = _add_up(rows, list(terms)).filter(pc.field("station") != "")
    sums = sums.append_column("cycles", pc.greater(sums["rejected"], 0))
    small = {"omb": pa.float32()} | {name: pa.uint32() for name in terms if name != "omb"}
    sums = sums.cast(pa.schema((f.name, small.get(f.name, f.type)) for f in sums.schema))
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, sums.schema) as writer:
        writer.write_table(sums)
    return sink.getvalue()


def _add_up(table: pa.Table, names: Sequence[str]) -> pa.Table:
    groups = table.group_by(["station", "quantity"], use_threads=False)
    sums = groups.aggregate([(name, "sum") for name in names])
    return sums.rename_columns({f"{name}_sum": name for name in names})
