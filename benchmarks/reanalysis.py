"""What a reanalysis gains over its filter, against ERA5's sea-level pressure, and what it costs.

    python benchmarks/reanalysis.py ERA5 RUN [--first-day N] [--last-day N] [--store STORE]

RUN is a finished run on barometer reports that were simulated from that archive.
A store that exists already is scored as it is.
"""

import argparse
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from firstguess import open_run
from firstguess.store.reading import list_cycles
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.grid import Grid
from measuring import COST, heading, row, run


def rms(fields: np.ndarray, grid: Grid) -> np.ndarray:
    """In the north, the south and the globe: each time's, averaged."""
    squares = np.square(fields, dtype=float).mean(-1)
    regions = (grid.lat >= 20, grid.lat <= -20, np.abs(grid.lat) <= 90)
    return np.sqrt([np.average(squares[:, r], 1, grid.row_weights[r]) for r in regions]).mean(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("era5", type=Path)
    parser.add_argument("run", type=Path)
    parser.add_argument("--first-day", type=int, default=16)
    parser.add_argument("--last-day", type=int, default=30)
    parser.add_argument("--store", type=Path)
    args = parser.parse_args()
    start = datetime.fromisoformat(list_cycles(args.run)[-1].record()["start"])
    first = start + timedelta(days=args.first_day - 1)
    last = start + timedelta(days=args.last_day, hours=-1)

    with tempfile.TemporaryDirectory() as scratch:
        store = args.store or Path(scratch) / "store.zarr"
        if not store.exists():
            period = ["--start", f"{first:%Y%m%d%H}", "--end", f"{last:%Y%m%d%H}"]
            cost = run("-m", "firstguess", "reanalyse", args.run, "--out", store, *period)
            heading(*COST)
            row(*cost.cells())
        period = slice(first.replace(tzinfo=None), last.replace(tzinfo=None))
        smoothed = xr.open_zarr(store, chunks=None)[["msl", "msl_spread"]].sel(time=period).load()

    grid, era5 = Grid(smoothed.lat.values, smoothed.lon.values), open_archive(args.era5)
    times = [time.replace(tzinfo=UTC) for time in smoothed.time.values.astype("M8[s]").tolist()]
    truth = np.array([era5.read(time, parse_channels(["msl"]), grid).values[0] for time in times])
    filtered = [open_run(args.run, kind).msl.sel(time=period) for kind in ("analysis", "spread")]
    heading(f"{len(times)} times", "North, Pa", "South", "Globe", "Spread over error")
    for name, (mean, spread) in {"Filter": filtered, "Reanalysis": smoothed.values()}.items():
        error = rms(mean.values - truth, grid)
        row(name, *(f"{x:.1f}" for x in error), f"{rms(spread.values, grid)[2] / error[2]:.2f}")


if __name__ == "__main__":
    main()
