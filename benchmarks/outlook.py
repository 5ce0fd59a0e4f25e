"""Forecasts of 24 and 72 hours from a run's analyses, against ERA5's sea-level pressure.

    python benchmarks/outlook.py ERA5 REPORTS [--release DIR] [--out DIR]

REPORTS holds a table of barometer reports for each of ERA5's times, named YYYYMMDDHH.parquet.
Each tree cycles them from climatology, and forecasts from its own analyses of days 6 to 15 with
its own model. Runs that are in --out already are kept.
"""

import argparse
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import torch

from firstguess import State
from firstguess.forecast.registry import load_model
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import open_archive, read_fields
from firstguess_obsproc.grid import Grid
from measuring import ROOT, add_release, heading, row, run, trees

LEADS, MSL, GRID = (24, 72), parse_channels(["msl"]), Grid.regular(2.5)
FIRST_DAY, STEP = 6, timedelta(hours=6)


def save_forecasts(out: str, *cycles: str) -> None:
    """The analysis and the bare forecasts: (cycle, lead, lat, lon). Any tree can run this."""
    model, found = load_model(), []
    for cycle in cycles:
        fields = read_fields(Path(cycle, "analysis.grib2"), model.channels)
        state = State(torch.from_numpy(fields.values)[None], GRID, model.channels, fields.time)
        for hours in (0, *LEADS):
            while state.time < fields.time + timedelta(hours=hours):
                state = model([state])
            found.append(state.select(MSL).values[0, 0].numpy())
    np.save(out, np.reshape(found, (len(cycles), -1, *GRID.shape)))


def pressure(path: Path, starts: list[datetime]) -> np.ndarray:
    """(start, lead, lat, lon)"""
    archive, leads = open_archive(path), [timedelta(hours=hours) for hours in LEADS]
    return np.array([[archive.read(t + h, MSL, GRID).values[0] for h in leads] for t in starts])


def show(name: str, errors: np.ndarray) -> None:
    squares = np.square(errors, dtype=float).mean(-1)
    regions = (np.abs(GRID.lat) <= 90, GRID.lat >= 20, GRID.lat <= -20)
    sizes = [np.average(squares, -1, GRID.row_weights * rows) ** 0.5 for rows in regions]
    row(name, *(f"{size:.0f}" for size in np.mean(sizes, 1).T.flat))


def main(scratch: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("era5", type=Path)
    parser.add_argument("reports", type=Path)
    parser.add_argument("--last-day", type=int, default=15)
    parser.add_argument("--out", type=Path, default=scratch, help="a folder for the runs")
    add_release(parser)
    given = parser.parse_args()
    first = open_archive(given.era5).times[0]
    starts = [first + n * STEP for n in range(4 * (FIRST_DAY - 1), 4 * given.last_day)]
    truth, saved = pressure(given.era5, starts), scratch / "forecasts.npy"
    heading("Error, Pa", *(f"{h} h, {part}" for h in LEADS for part in ("globe", "north", "south")))
    for name, tree in trees(given.release).items():
        out = given.out / ("own" if tree == ROOT else "release")
        cycles = [out / f"{start:%Y%m%d%H}" for start in starts]
        if not cycles[-1].is_dir():
            flags = ["--obs", given.reports / "%Y%m%d%H.parquet", "--set", "report=false"]
            flags += ["--start", f"{first:%Y%m%d%H}", "--end", cycles[-1].name, "--out", out]
            flags += ["--set", f"forecast_hours={list(LEADS)}"] * (tree == ROOT)
            run(tree, "-m", "firstguess", "run", *flags)
        run(tree, __file__, "--save", saved, *cycles)
        forecasts = np.load(saved)
        show(f"{name}: persistence", forecasts[:, :1] - truth)
        show(f"{name}: its model", forecasts[:, 1:] - truth)
        if all((cycle / "forecast.grib2").is_file() for cycle in cycles):
            written = [
                pressure(cycle / "forecast.grib2", [start])[0]
                for cycle, start in zip(cycles, starts, strict=True)
            ]
            show(f"{name}: its model, less the learned bias", written - truth)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--save"]:
        save_forecasts(*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(Path(folder))
