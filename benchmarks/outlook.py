"""Forecasts of 24 and 72 hours from a run's analyses, against ERA5's sea-level pressure.

    python benchmarks/outlook.py ERA5 REPORTS [--out DIR]

REPORTS holds a table of barometer reports for each of ERA5's times, named YYYYMMDDHH.parquet.
They are cycled from climatology, and the forecasts start from the analyses of days 6 to 15.
A run that is in --out already is kept.
"""

import argparse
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
from measuring import heading, row, run

LEADS, MSL, GRID = (24, 72), parse_channels(["msl"]), Grid.regular(2.5)
FIRST_DAY, STEP = 6, timedelta(hours=6)


def bare_forecasts(cycles: list[Path]) -> np.ndarray:
    """The analysis, and the forecasts with their bias left in: (cycle, lead, lat, lon)."""
    model, maps = load_model(), []
    for cycle in cycles:
        fields = read_fields(cycle / "analysis.grib2", model.channels)
        state = State(torch.from_numpy(fields.values)[None], GRID, model.channels, fields.time)
        for hours in (0, *LEADS):
            while state.time < fields.time + timedelta(hours=hours):
                state = model([state])
            maps.append(state.select(MSL).values[0, 0].numpy())
    return np.reshape(maps, (len(cycles), -1, *GRID.shape))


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
    parser.add_argument("--out", type=Path, default=scratch, help="a folder for the run")
    given = parser.parse_args()
    first = open_archive(given.era5).times[0]
    starts = [first + n * STEP for n in range(4 * (FIRST_DAY - 1), 4 * given.last_day)]
    cycles = [given.out / f"{start:%Y%m%d%H}" for start in starts]
    if not cycles[-1].is_dir():
        flags = ["--obs", given.reports / "%Y%m%d%H.parquet", "--set", "report=false"]
        flags += ["--start", f"{first:%Y%m%d%H}", "--end", cycles[-1].name, "--out", given.out]
        run("-m", "firstguess", "run", *flags, "--set", f"forecast_hours={list(LEADS)}")
    truth, forecasts = pressure(given.era5, starts), bare_forecasts(cycles)
    written = [
        pressure(cycle / "forecast.grib2", [start])[0]
        for cycle, start in zip(cycles, starts, strict=True)
    ]
    heading("Error, Pa", *(f"{h} h, {part}" for h in LEADS for part in ("globe", "north", "south")))
    show("Persistence", forecasts[:, :1] - truth)
    show("The bundled model", forecasts[:, 1:] - truth)
    show("The same, less the learned bias", written - truth)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
