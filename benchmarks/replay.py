"""Skill, time and memory of `firstguess run` on four real cycles of January 1989.

    python benchmarks/replay.py DATA [SCORER] [--splits A B ...] [--method M]

SCORER is a program that shares no code with firstguess. A split is a name from which it chooses
a tenth of the land stations to withhold. It gives our error there over that of its own baseline.
Other flags go to `firstguess run`. Times include start-up, and the kernels are compiled before.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from measuring import COST, Cost, heading, row, run

FIRST, LAST = "1989010106", "1989010200"
WARM_UP = ("--set", "ensemble.members=4", "--set", "analysis.iterations=3")


def command(data: Path, config: str | None, last: str, out: Path) -> list[object]:
    return [
        *("-m", "firstguess", "run", *filter(None, [config]), "--start", FIRST, "--end", last),
        *("--obs", data / "prepbufr/prepqm89*.gz", "--out", out),
        *("--cold-start", data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2"),
    ]


def replay(
    args: argparse.Namespace, flags: list[str], split: str, folder: Path
) -> tuple[Cost, dict[str, float]]:
    score = [sys.executable, args.scorer, f"--salt={split}"]  # the scorer's name for a split
    withheld, out = folder / "withheld.txt", folder / "out"
    folder.mkdir(parents=True)
    if args.scorer:
        withheld.write_bytes(subprocess.check_output([*score, "stations"]))
        flags = [*flags, "--withhold", str(withheld)]
    cost = run(*command(args.data, args.config, args.last, out), *flags)
    seconds = [json.loads(p.read_text())["timings"]["total"] for p in out.glob("*/cycle.json")]
    figures = {"Fastest cycle, s": min(seconds), "Slowest cycle, s": max(seconds)}
    if args.scorer and args.last == LAST:
        figures |= json.loads(subprocess.check_output([*score, "score", out]).splitlines()[-1])
        figures["predicted/actual"] = calibration(out / LAST / "feedback.parquet")
    return cost, figures


def calibration(feedback: Path) -> float:
    """Expected over actual mean absolute departure at withheld stations, over all variables."""
    rows = pq.read_table(feedback, filters=[("fate", "=", "withheld")])
    normalised = np.abs(rows["omb"].to_numpy()) / rows["expected"].to_numpy()
    return float(np.sqrt(2 / np.pi) / normalised.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("scorer", type=Path, nargs="?")
    parser.add_argument(
        "--splits", nargs="+", default=["alpha", "bravo", "charlie", "delta", "echo"]
    )
    parser.add_argument("--keep", type=Path, help="leave the runs in this folder")
    parser.add_argument("--config", help="a preset or a file")
    parser.add_argument("--last", default=LAST, help="an earlier cycle to end with, unscored")
    args, flags = parser.parse_known_args()
    lines = {}
    with tempfile.TemporaryDirectory() as scratch:
        warm_up = command(args.data, args.config, "1989010112", Path(scratch, "warm-up"))
        run(*warm_up, *flags, *WARM_UP)  # This compiles the kernels.
        for split in args.splits if args.scorer else ["none"]:
            folder = (args.keep or Path(scratch)) / f"split-{split}"
            cost, figures = replay(args, flags, split, folder)
            lines[split] = [*astuple(cost), *figures.values()]
    if len(lines) > 1:
        lines["Mean"] = np.mean(list(lines.values()), 0)
    heading("Split", *COST, *figures)
    for split, line in lines.items():
        row(split, *Cost(*line[:3]).cells(), *(f"{x:.3g}" for x in line[3:]))


if __name__ == "__main__":
    main()
