"""The time and size of the report of a year.

    python benchmarks/report.py RUN [--rows N] [--cycles N]

The year's folders are links to the cycles of RUN, in turn, each with a record and checksums of its
own. `--rows` first enlarges each feedback file with moved copies of its stations. The digests are
put in place as `run` leaves them, though each linked file is read only once for that.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import timedelta
from functools import cache
from pathlib import Path
from unittest.mock import patch

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from firstguess.store.layout import FEEDBACK, RECORD, iso, name_of
from firstguess.store.reading import open_cycles
from firstguess.verify import history, maps, suspects
from firstguess.verify.refresh import REPORT, Refresher

STEP = timedelta(hours=6)


def enlarge(source, target, rows):
    table, copies = pq.read_table(source), []
    for n in range(-(-rows // len(table))):
        lon = pa.array((table["lon"].to_numpy() + 37 * n) % 360)
        station = pc.binary_join_element_wise(table["station"], str(n), "-")
        moved = table.drop_columns(["lon", "station"]).append_column("lon", lon)
        copies.append(moved.append_column("station", station))
    pq.write_table(pa.concat_tables(copies).slice(0, rows), target, compression="zstd")


def link_cycle(year, source, feedback, when, start):
    folder, record = year / name_of(when), source.record()
    folder.mkdir(parents=True)
    for path in source.path.glob("*.grib2"):
        (folder / path.name).symlink_to(path)
    (folder / FEEDBACK).symlink_to(feedback)
    files = {name: f"{checksum}{folder.name}" for name, checksum in record["files"].items()}
    record |= {"time": iso(when), "start": iso(start), "files": files}
    (folder / RECORD).write_text(json.dumps(record, indent=1))


def once_for_each_file(digest):
    known = {}

    def shared(folder, *more):
        key = (folder / FEEDBACK).resolve()
        if key not in known:
            known[key] = digest(folder, *more)
        return known[key]

    return shared


def measure(name, work):
    wall, processor = time.perf_counter(), sum(os.times()[:4])
    work()
    print(f"{name:44}{time.perf_counter() - wall:9.2f}{sum(os.times()[:4]) - processor:11.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--cycles", type=int, default=1460)
    parser.add_argument("--keep", type=Path, help="where to leave a copy of the page")
    options = parser.parse_args()
    sources = open_cycles(options.run.resolve())[-4:]  # a whole day, with its two kinds of cycle
    with tempfile.TemporaryDirectory() as scratch:
        year, start = Path(scratch, "year"), sources[0].time

        @cache
        def feedback(source):
            if not options.rows:
                return source.path / FEEDBACK
            enlarge(source.path / FEEDBACK, Path(scratch, source.path.name), options.rows)
            return Path(scratch, source.path.name)

        def add(n):
            source = sources[n % len(sources)]
            link_cycle(year, source, feedback(source), start + n * STEP, start)

        for n in range(options.cycles - 1):
            add(n)
        with ExitStack() as stack:
            digests = (history, "sum_feedback"), (suspects, "_sum_stations"), (maps, "_draw")
            for module, name in digests:
                shared = once_for_each_file(getattr(module, name))
                stack.enter_context(patch.object(module, name, shared))
            Refresher(year).now()
        add(options.cycles - 1)

        rows = [pq.read_metadata(feedback(source)).num_rows for source in sources]
        print(f"{options.cycles:,} cycles of {min(rows):,} to {max(rows):,} values")
        print(f"{'seconds':44}{'elapsed':>9}{'processor':>11}")
        measure("refresh after one more cycle", Refresher(year).now)
        command = [sys.executable, "-m", "firstguess", "report", year]
        measure(
            "firstguess report", lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE)
        )
        sample = open_cycles(year)[: len(sources)]
        members = sample[0].record()["settings"]["ensemble.members"]
        measure(
            f"sums of {len(sample)} cycles that have no digests",
            lambda: [history.sum_feedback(cycle.path, members) for cycle in sample],
        )
        kept = sum(path.stat().st_size for path in (year / ".work" / "report").iterdir())
        print(f"page {(year / REPORT).stat().st_size / 1e6:.1f} MB, digests {kept / 1e6:.0f} MB")
        if options.keep:
            options.keep.write_bytes((year / REPORT).read_bytes())


if __name__ == "__main__":
    main()
