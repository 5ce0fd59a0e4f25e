"""Filling a cycle's folder."""

from __future__ import annotations

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from firstguess.core.fields import as_fields
from firstguess.cycling.cycle import Cycle
from firstguess.store.layout import ANALYSIS, BACKGROUND, FEEDBACK, RECORD, RESTART, SPREAD, sha256
from firstguess.store.restart_file import write_restart
from firstguess.store.writer import create
from firstguess_obsproc.fields import write_grib

# For the other columns a dictionary takes twice the time, and makes the file larger.
_FEW_VALUES = ["fate", "variable", "report_type", "rank"]


def write_products(folder: Path, cycle: Cycle, lead: timedelta) -> dict[str, str]:
    """Write all but the record, and return the checksums. `lead` is the background's."""
    members = cycle.restart.ensemble[-1].members
    with ThreadPoolExecutor(1) as beside:
        restart = beside.submit(write_restart, folder / RESTART, cycle.restart)
        with create(folder / ANALYSIS) as file:
            write_grib(file, as_fields(cycle.analysis), "analysis")
        with create(folder / BACKGROUND) as file:
            write_grib(file, as_fields(cycle.background), "background", step=lead)
        with create(folder / SPREAD) as file:
            write_grib(file, as_fields(cycle.spread), "spread", members=members)
        with create(folder / FEEDBACK) as file:
            pq.write_table(cycle.feedback, file, compression="zstd", use_dictionary=_FEW_VALUES)
    known = {RESTART: restart.result()}
    return {path.name: known.get(path.name) or sha256(path) for path in sorted(folder.iterdir())}


def write_record(folder: Path, record: dict[str, Any]) -> None:
    # NaN is not JSON; it becomes null.
    plain = json.loads(json.dumps(record), parse_constant=lambda _: None)
    with create(folder / RECORD) as file:
        file.write(json.dumps(plain, indent=1).encode() + b"\n")
