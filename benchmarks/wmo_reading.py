"""Reading WMO BUFR into a table.

    python benchmarks/wmo_reading.py DATA [--files NAME...] [--repeats N]

The files are in DATA/wmo. Each reading is one call of read_observations in a new process, with the
start of the decoding process. The fastest of the repeats counts.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from measuring import environment, heading, row

FILES = ["perf_synop.bufr", "perf_aircraft.bufr", "temp.bufr"]


def read(path: str) -> None:
    """Print elapsed seconds, processor seconds and the number of values."""
    from firstguess_obsproc.readers import isolation, read_observations

    start, before = time.perf_counter(), sum(os.times()[:4])
    values = len(read_observations(Path(path)).observations)
    isolation.stop()  # A child's use is counted once it has ended.
    print(time.perf_counter() - start, sum(os.times()[:4]) - before, values)


def measure(path: Path) -> tuple[float, ...]:
    code = "import sys, wmo_reading; wmo_reading.read(sys.argv[1])"
    command, folder = [sys.executable, "-c", code, str(path.resolve())], Path(__file__).parent
    output = subprocess.check_output(command, cwd=folder, env=environment())
    return tuple(map(float, output.split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--files", nargs="+", default=FILES)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    heading("File", "Values", "Seconds", "Processor seconds")
    for name in args.files:
        if not (path := args.data / "wmo" / name).is_file():
            raise SystemExit(f"{path}: no such file")
        seconds, processor, values = min(measure(path) for _ in range(args.repeats))
        row(f"`{name}`", f"{values:,.0f}", f"{seconds:.2f}", f"{processor:.2f}")


if __name__ == "__main__":
    main()
