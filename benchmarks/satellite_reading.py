"""Reading satellite files, against earth2bufr's bare decoding of them.

    python benchmarks/satellite_reading.py DATA [--shares 0.5 1 2]

A share of 1 is 5,000 occultations, or 3 million winds. The start of the decoding process counts.
The occultations are a real file's, repeated. The winds are random and compressed, in WMO's
template 3-10-077, which NCEP's dump follows for today's satellites.
"""

import argparse
import os
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import earth2bufr

from measuring import heading, row

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from firstguess_obsproc.readers import bufr, containers, isolation, read_observations
from support.reports import wmo_bufr
from support.satellites import winds


def seconds(function, path):
    """Elapsed, and of the processor."""
    start, before = time.perf_counter(), sum(os.times()[:4])
    function(path)
    isolation.stop()  # The decoding process's time counts only once it has ended.
    return time.perf_counter() - start, sum(os.times()[:4]) - before


def bare(path):
    with earth2bufr.open_bufr(path) as source:
        for _ in source.iter_batches():
            pass


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--shares", type=float, nargs="+", default=[0.5, 1, 2])
    args = parser.parse_args()
    (sample,) = args.data.glob("satellite/gnssro*")
    seconds(read_observations, sample)  # imports the readers
    profiles = [m.data for m in bufr.split(next(containers.members(sample)))[3:23]]
    counts = [1, 3, 2, 1, 1, 1, 1, 2]  # of heights, images, vectors and their errors, and clouds
    message = wmo_bufr(5, [310077], winds(1000), 1000, True, Delayed=counts)
    cases = [("occultations", 5000, 20, b"".join(profiles)), ("winds", 3_000_000, 1000, message)]
    heading("File", "Seconds", "Bare", "Ratio", "Processor seconds", "Bare", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        for (name, whole, each, data), share in product(cases, args.shares):
            copies = max(round(share * whole / each), 1)
            (path := Path(folder, name)).write_bytes(data * copies)
            pairs = zip(seconds(read_observations, path), seconds(bare, path), strict=True)
            cells = (f"{x:.1f}" for a, b in pairs for x in (a, b, a / max(b, 0.01)))
            row(f"{copies * each:,} {name}", *cells)
