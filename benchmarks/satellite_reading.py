"""Reading satellite files, against earth2bufr's bare decoding of them, in processor time.

python benchmarks/satellite_reading.py DATA

The occultations are a real file's, repeated. The winds are random and compressed, in WMO's
template 3-10-077, which NCEP's dump follows for today's satellites.
"""

import os
import sys
import tempfile
from pathlib import Path

import earth2bufr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from firstguess_obsproc.readers import bufr, containers, isolation, read_observations
from support.reports import wmo_bufr
from support.satellites import winds


def seconds(function, path):
    before = sum(os.times()[:4])
    function(path)
    isolation.stop()  # The decoding process's time counts only once it has ended.
    return sum(os.times()[:4]) - before


def bare(path):
    with earth2bufr.open_bufr(path) as source:
        for _ in source.iter_batches():
            pass


if __name__ == "__main__":
    (sample,) = Path(sys.argv[1], "satellite").glob("gnssro*")
    profiles = [m.data for m in bufr.split(next(containers.members(sample)))[3:23]]
    counts = [1, 3, 2, 1, 1, 1, 1, 2]  # of heights, images, vectors and their errors, and clouds
    message = wmo_bufr(5, [310077], winds(1000), 1000, True, Delayed=counts)
    cases = [("occultations", n, b"".join(profiles) * (n // 20)) for n in (2500, 5000)]
    cases += [("winds", n, message * (n // 1000)) for n in (1_500_000, 3_000_000)]
    with tempfile.TemporaryDirectory() as folder:
        for name, count, data in cases:
            (path := Path(folder, name)).write_bytes(data)
            ours, theirs = seconds(read_observations, path), seconds(bare, path)
            print(
                f"{count:9,} {name}: {ours:.1f} s, bare {theirs:.1f} s, ratio {ours / theirs:.1f}"
            )
