"""Whether error and spread drift over 120 days of cycling, on simulated weather.

    python benchmarks/long_run.py ARCHIVE --start TIME [--days N]

ARCHIVE is a six-hourly simulation that the model did not learn from. It is observed by the demo's
uneven network, and the bundled model is cycled from climatology.
"""

import argparse
from datetime import timedelta
from pathlib import Path

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
import numpy as np
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.core.restart import Guess, Restart
from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.demo.stations import Stations
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.times import parse_time

SHOWN = parse_channels(
    ["msl", "t2m", "u10m", *(f"{name}{level}" for name in "ztuq" for level in (850, 500, 250, 100))]
)


def rms(state: State) -> np.ndarray:
    squares = state.select(SHOWN).values[0].square().mean(-1).numpy()
    return np.sqrt(np.average(squares, axis=-1, weights=state.grid.row_weights))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", type=Path)
    parser.add_argument("--start", type=parse_time, required=True)
    parser.add_argument("--days", type=int, default=120)
    parser.add_argument("--period", type=int, default=15, help="days in a printed line")
    args = parser.parse_args()
    system = build_system(CycleSettings(grid=3.75))
    archive, random = open_archive(args.archive), np.random.default_rng(0)
    stations = Stations(load_terrain(), random)
    previous: Guess | Restart = Guess((), cold=True)
    rows, warned = [], 0
    print(" " * 17, *(f"{channel.name:>7}" for channel in SHOWN))
    for number in range(4 * args.days):
        time = args.start + timedelta(hours=6 * number)
        values = torch.from_numpy(archive.read(time, system.channels, system.grid).values)
        truth = State(values[None], system.grid, system.channels, time)
        cycle = run_cycle(system, time, previous, stations.observe(truth, random))
        previous, warned = cycle.restart, warned + bool(cycle.warnings)
        rows.append([rms(truth.with_values(cycle.analysis.values - values)), rms(cycle.spread)])
        if len(rows) % (4 * args.period) == 0 or len(rows) == 4 * args.days:
            error, spread = np.mean(rows[-4 * args.period :], axis=0)
            print(f"to day {len(rows) // 4:3}, error", *(f"{x:7.3g}" for x in error))
            print("spread over error", *(f"{x:7.2f}" for x in spread / error), flush=True)
    print(f"{len(rows)} cycles, {warned} with warnings")


if __name__ == "__main__":
    main()
