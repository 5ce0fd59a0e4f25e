"""Real reports of 1989, scored from the published GRIB at soundings that the run never used."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import firstguess
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.readers import read_observations


def heights_at(path, places):
    keys = {"filter_by_keys": {"shortName": "z", "level": 500}, "indexpath": ""}
    z = xr.load_dataarray(path, engine="cfgrib", backend_kwargs=keys)
    axes = z.latitude.values, np.r_[z.longitude, 360]
    field = RegularGridInterpolator(axes, np.c_[z.values, z.values[:, 0]] / 9.80665)
    return field(places[["lat", "lon"]].to_numpy())


def test_two_small_cycles_beat_their_background_and_the_nearest_soundings(data, tmp_path):
    files = [data / f"prepbufr/prepqm890101{hour}.gz" for hour in ("06", "12")]
    table = read_observations(files[1]).observations.to_arrow().to_pandas()
    heights = table.query("report_type == 120 and variable == 'gh' and pressure == 50000")
    heights = heights.query("mark <= 2").drop_duplicates("station").sort_values("station")
    withheld, others = heights[::5], pd.concat([heights[n::5] for n in range(1, 5)])
    (tmp_path / "withheld.txt").write_text("\n".join(withheld.station))

    *_, cycle = firstguess.run(
        obs=files,
        cold_start=data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2",
        start=1989010106,
        end=1989010112,
        withhold=tmp_path / "withheld.txt",
        grid=5,
        ensemble={"members": 8},
        report=False,
        out=tmp_path / "run",
    )

    ours, theirs = (cartesian(x.lat.to_numpy(), x.lon.to_numpy()) for x in (withheld, others))
    weight = np.linalg.norm(ours[:, None] - theirs, axis=2) ** -4
    products = ("analysis.grib2", "background.grib2")
    estimates = [heights_at(cycle / name, withheld) for name in products]
    estimates.append(weight @ others.value.to_numpy() / weight.sum(1))
    analysis, background, nearest = (np.abs(x - withheld.value).mean() for x in estimates)
    assert len(withheld) > 100
    assert analysis < 0.7 * background and analysis < 0.7 * nearest
