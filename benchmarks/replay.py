"""Skill, time and memory of `firstguess run` on four real cycles of January 1989.

    python benchmarks/replay.py DATA SCORER [--splits A B ...] [--model M] [--method M]

SCORER is a program that shares no code with firstguess. A split is a name from which it chooses
a tenth of the land stations to withhold. It gives our error there over that of its own baseline.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

LAST = "1989010200"


def replay(
    data: Path, scorer: Path, split: str, flags: list[str], folder: Path
) -> dict[str, float]:
    score = [sys.executable, str(scorer), f"--salt={split}"]  # the scorer's name for a split
    withheld, out = folder / "withheld.txt", folder / "out"
    withheld.write_bytes(subprocess.check_output([*score, "stations"]))
    command = [sys.executable, "-m", "firstguess", "run", "--start", "1989010106", "--end", LAST]
    command += ["--obs", str(data / "prepbufr/prepqm89*.gz"), "--withhold", str(withheld)]
    command += ["--cold-start", str(data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2")]
    with subprocess.Popen([*command, *flags, "--out", str(out)]) as run:
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise SystemExit("the run failed")
    ratios = json.loads(subprocess.check_output([*score, "score", str(out)]).splitlines()[-1])
    records = [json.loads(path.read_text()) for path in sorted(out.glob("*/cycle.json"))]
    return ratios | {
        "predicted/actual": calibration(out / LAST / "feedback.parquet"),
        "slowest cycle, s": max(record["timings"]["total"] for record in records),
        "peak, GB": usage.ru_maxrss * 1024 / 1e9,
    }


def calibration(feedback: Path) -> float:
    """Expected over actual mean absolute departure at withheld stations, over all variables."""
    rows = pq.read_table(feedback, filters=[("fate", "=", "withheld")])
    normalised = np.abs(rows["omb"].to_numpy()) / rows["expected"].to_numpy()
    return float(np.sqrt(2 / np.pi) / normalised.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("scorer", type=Path)
    parser.add_argument(
        "--splits", "--salts", nargs="+", default=["alpha", "bravo", "charlie", "delta", "echo"]
    )
    parser.add_argument("--keep", type=Path, help="leave the runs in this folder")
    args, flags = parser.parse_known_args()
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        for split in args.splits:
            folder = (args.keep or Path(scratch)) / f"split-{split}"
            folder.mkdir(parents=True)
            rows[split] = replay(args.data, args.scorer, split, flags, folder)
            print(f"{split!r:10}", rows[split], flush=True)
    for name in rows[args.splits[0]]:
        print(f"mean {name:18} {np.mean([row[name] for row in rows.values()]):.3f}")


if __name__ == "__main__":
    main()
