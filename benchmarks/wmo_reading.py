"""Reading WMO BUFR into a table, beside a release.

    python benchmarks/wmo_reading.py DATA [--release DIR] [--files NAME...] [--repeats N]

The files are in DATA/wmo. Each reading is one call of read_observations in a new process, with the
start of the decoding process. The fastest of the repeats counts. Exits with 1 if SYNOP is not read
10 times as fast as by the release.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from measuring import add_release, environment_of, heading, row, trees

TARGETS = {"perf_synop.bufr": 10}  # times as fast as the release
FILES = ["perf_synop.bufr", "perf_aircraft.bufr", "temp.bufr"]


def read(path: str) -> None:
    """Print elapsed seconds, processor seconds and the number of values."""
    from firstguess_obsproc.readers import isolation, read_observations

    start, before = time.perf_counter(), sum(os.times()[:4])
    values = len(read_observations(Path(path)).observations)
    isolation.stop()  # A child's use is counted once it has ended.
    print(time.perf_counter() - start, sum(os.times()[:4]) - before, values)


def measure(tree: Path, path: Path) -> tuple[float, ...]:
    code = "import sys, wmo_reading; wmo_reading.read(sys.argv[1])"
    command, folder = [sys.executable, "-c", code, str(path.resolve())], Path(__file__).parent
    output = subprocess.check_output(command, cwd=folder, env=environment_of(tree))
    return tuple(map(float, output.split()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--files", nargs="+", default=FILES)
    parser.add_argument("--repeats", type=int, default=3)
    add_release(parser)
    args = parser.parse_args()
    compared, missed = trees(args.release), []
    heading("File", "Tree", "Values", "Seconds", "Processor seconds", "Times as fast")
    for name in args.files:
        if not (path := args.data / "wmo" / name).is_file():
            raise SystemExit(f"{path}: no such file")
        times = []
        for title, tree in compared.items():
            seconds, processor, values = min(measure(tree, path) for _ in range(args.repeats))
            times.append(seconds)
            gain = f"{times[0] / seconds:.1f}" if len(times) > 1 else ""
            row(f"`{name}`", title, f"{values:,.0f}", f"{seconds:.2f}", f"{processor:.2f}", gain)
        if args.release and times[0] / times[-1] < TARGETS.get(name, 0):
            missed.append(name)
    for name in missed:
        print(f"\nMissed: {name} is to be read {TARGETS[name]} times as fast as by the release.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
