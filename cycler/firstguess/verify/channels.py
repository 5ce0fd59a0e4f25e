"""The departures of each series that has an identity, such as a sounder's channel."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from firstguess.store.layout import FEEDBACK
from firstguess.verify.history import History
from firstguess_obsproc import types
from firstguess_obsproc.observations import Observations

TERMS = ("count", "uncorrected", "omb", "oma", "omb squared", "oma squared")  # that are summed


def channel_sums(run: History) -> pa.Table | None:
    """`TERMS` by cycle, channel and scan position, of the values that were used or monitored."""
    codes = [code for one in types.installed() if one.identity for code in one.codes]
    names, parts = [types.variables()[code].name for code in codes], []
    for number, cycle in enumerate(run.cycles):
        if cycle.status != "unreadable" and cycle.record.get("departures", {}).keys() & names:
            make = partial(_sum, cycle.path, names)
            digest = run.cache.get("channels", cycle.identity(FEEDBACK), make)
            sums = pa.ipc.open_stream(digest).read_all()
            parts.append(sums.append_column("cycle", pa.repeat(number, len(sums))))
    return pa.concat_tables(parts) if parts else None


def _sum(folder: Path, names: list[str]) -> bytes:
    wanted = pc.field("variable").isin(names) & pc.field("fate").isin(["used", "monitored"])
    rows = pq.read_table(folder / FEEDBACK, filters=wanted)
    table = Observations.from_arrow(rows)
    labels, series = types.named_series(table)
    position = types.ask(table, lambda one, part: part[one.scan] if one.scan else -1, int)
    omb, oma, bias = (rows[name].to_numpy() for name in ("omb", "oma", "bias"))
    terms = np.ones_like(omb), omb + bias, omb, oma, omb**2, oma**2
    keys = {"series": series, "channel": pa.array(labels).take(series), "position": position}
    groups = pa.table(keys | dict(zip(TERMS, terms, strict=True))).group_by(list(keys), False)
    sums = groups.aggregate([(term, "sum") for term in TERMS]).sort_by("series")
    sums = sums.rename_columns({f"{term}_sum": term for term in TERMS})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, sums.schema) as writer:
        writer.write_table(sums)
    return bytes(sink.getvalue())
