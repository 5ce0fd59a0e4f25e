"""What a warm default cycle would ask of a GPU, counted on the tests' simulated device.

    python benchmarks/traffic.py DATA

It runs the 1989 replay and the cycle after it, and counts in that last one. The CPU's kernels stand
in for Triton's. The host's share is of processor time: the rest is in kernels and in torch.
"""

import argparse
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
from firstguess.config.cycle import CycleSettings
from firstguess.core.restart import Guess
from firstguess.cycling import system as systems
from firstguess.cycling.cycle import run_cycle
from firstguess_obsproc.readers import read_observations
from measuring import ROOT, heading, row

sys.path.append(str(ROOT / "tests"))
from support.second_device import counting, second_device

TIMES = [datetime(1989, 1, 1, 6, tzinfo=UTC) + n * timedelta(hours=6) for n in range(5)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--grid", type=float, help="degrees")
    args, previous = parser.parse_args(), Guess((), cold=True)

    def cycle(system, time):
        table = read_observations(args.data / f"prepbufr/prepqm{time:%y%m%d%H}.gz").observations
        with counting(compiled=True) as traffic:
            return run_cycle(system, time, previous, table).restart, traffic

    with mock.patch.object(systems, "_check_device"), second_device() as device:
        system = systems.build_system(CycleSettings(grid=args.grid, device=device))
        for time in TIMES:
            previous, traffic = cycle(system, time)
    counts = (traffic.transfers, traffic.scalar_reads, traffic.launches)
    heading("Transfers", "Scalar reads", "Launches", "Host, s", "Device, s")
    row(*(count.total() for count in counts), f"{traffic.on_host:.1f}", f"{traffic.on_device:.1f}")


if __name__ == "__main__":
    main()
