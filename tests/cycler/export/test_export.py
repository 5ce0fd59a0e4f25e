import shutil
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from firstguess.cli import export, main
from firstguess.export.targets import TARGETS
from firstguess_obsproc.channels import DEFAULT_CHANNELS, LEVELS, parse_channels
from firstguess_obsproc.fields import read_fields, write_grib
from firstguess_obsproc.grid import Grid
from support import poles, stored
from support.gribs import GRID, TIME, decoded
from support.stored import EARLIER, stored_run, true_fields, truth

FEW = parse_channels(["t2m", "z500", "t500", "t850", "q500"])
SURFACE = {"10u": "u10m", "10v": "v10m", "2t": "t2m"}


@pytest.fixture(scope="module")
def cycle(tmp_path_factory):
    return stored_run(tmp_path_factory.mktemp("run"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "exported"


@pytest.fixture
def coarse(monkeypatch):
    """Spare the tests arrays of 0.25 degrees."""
    for name in "fengwu", "pangu", "fourcastnet":
        monkeypatch.setitem(TARGETS, name, replace(TARGETS[name], grid="30"))


def run(cycle, target, out, *options, code=0):
    arguments = ["export", cycle, "--for", target, "--out", out, *options]
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == code, result.output
    return result.stderr


def assert_fields(values, names, time=TIME):
    expected = true_fields(parse_channels(names), time=time).values
    np.testing.assert_allclose(values, expected, rtol=1e-5)


def filler(folder, names, time=TIME):
    write_grib(folder / "fill", true_fields(parse_channels(names), time=time))
    return folder / "fill"


def test_the_command_offers_every_target():
    assert tuple(TARGETS) == export._TARGETS


def test_fengwu_gets_two_times_from_the_top_down(cycle, out, coarse):
    run(cycle, "fengwu", out)
    names = ["u10m", "v10m", "t2m", "msl", *(f"{v}{p}" for v in "zquvt" for p in sorted(LEVELS))]
    assert_fields(np.load(out / "input1.npy"), names, EARLIER)
    assert_fields(np.load(out / "input2.npy"), names)


def test_pangu_gets_one_time_from_the_bottom_up(cycle, out, coarse):
    run(cycle, "pangu", out)
    for values, variable in zip(np.load(out / "input_upper.npy"), "zqtuv", strict=True):
        assert_fields(values, [f"{variable}{p}" for p in sorted(LEVELS, reverse=True)])
    assert_fields(np.load(out / "input_surface.npy"), ["msl", "u10m", "v10m", "t2m"])


def test_fourcastnet_needs_fields_that_are_never_invented(cycle, out, tmp_path):
    assert "needs sp, tcwv at 2020-11-01T12" in run(cycle, "fourcastnet", out, code=2)
    stale = filler(tmp_path, ["sp", "tcwv"], EARLIER)
    assert "holds nothing for" in run(cycle, "fourcastnet", out, "--fill", stale, code=2)
    assert not out.exists()
    said = run(cycle, "fourcastnet", out, "--fill", filler(tmp_path, ["sp", "tcwv"]))
    assert "fill: sp, tcwv" in said
    with netCDF4.Dataset(out) as file:
        assert file["fields"].shape == (1, 20, 721, 1440)
        values = file["fields"][0][:, ::120, ::120]
    assert_fields(values[[3, 5, 16, 19]], ["sp", "t850", "z50", "tcwv"])
    wind = true_fields(parse_channels(["u10m"])).values[0]  # which is no vector at the poles
    np.testing.assert_allclose(values[0, 1:-1], wind[1:-1], rtol=1e-5)


def test_fourcastnet_gets_26_channels_with_winds_at_100_m(cycle, out, tmp_path, coarse):
    run(cycle, "fourcastnet", out, "--fill", filler(tmp_path, ["sp", "tcwv", "u100m", "v100m"]))
    with netCDF4.Dataset(out) as file:
        assert_fields(file["fields"][0, 20:], ["u100m", "v100m", "u250", "v250", "z250", "t250"])


def test_ai_models_gets_grib1_and_the_analysis_outranks_the_fill(cycle, out, tmp_path):
    fill = true_fields(parse_channels(["t500", "sp"]))
    fill.values[0] = 0
    write_grib(tmp_path / "fill", fill)
    said = run(cycle, "ai-models", out, "--grid", "30", "--fill", tmp_path / "fill")
    assert "missing for ai-models: tcwv, u100m, v100m;" in said
    rows = decoded(out, "edition levtype shortName level values")
    assert {row[:2] for row in rows} == {(1, "sfc"), (1, "pl")}
    found = {SURFACE.get(name, f"{name}{level or ''}"): v for _, _, name, level, v in rows}
    assert len(found) == len(rows) == 69 + 13 + 1
    names = [*(channel.name for channel in DEFAULT_CHANNELS), "sp"]
    assert_fields([found[name].reshape(GRID.shape) for name in names], names)


@pytest.mark.parametrize(("grid", "points"), [("O16", 1600), ("n32", 6114)])
def test_anemoi_gets_two_times_on_a_reduced_grid(tmp_path, out, grid, points):
    run(stored_run(tmp_path, FEW[1:2], Grid.regular(3)), "anemoi", out, "--grid", grid)
    rows = decoded(out, "validityTime latitudes longitudes values")
    for time, (hour, lat, lon, values) in zip((EARLIER, TIME), rows, strict=True):
        assert (hour, values.size) == (100 * time.hour, points)
        np.testing.assert_allclose(values, truth("z500", lat, lon, time), rtol=5e-4)


def test_wps_gets_the_codes_of_its_gfs_table(cycle, out):
    said = run(cycle, "wps", out)
    assert "missing for wps: sp;" in said
    assert "soil" in said
    keys = "productDefinitionTemplateNumber parameterCategory parameterNumber level values"
    found = {row[:4]: row[4].reshape(GRID.shape) for row in decoded(out, keys)}
    assert_fields([found[0, 3, 5, 500] * 9.80665, found[0, 3, 192, 0]], ["z500", "msl"])


def test_relative_humidity_is_over_water_for_wps_and_over_ice_for_networks(cycle, tmp_path):
    q, t = true_fields(parse_channels(["q400", "t400"])).values.astype(float)
    # Murphy and Koop (2005) for ice; Alduchov and Eskridge (1996) for water.
    ice = np.exp(9.550426 - 5723.265 / t + 3.53068 * np.log(t) - 0.00728332 * t)
    water = 610.94 * np.exp(17.625 * (t - 273.15) / (t - 30.11))
    for target, saturation in ("wps", water), ("ai-models", ice):
        run(cycle, target, tmp_path / target, "--grid", "30")
        r = read_fields(tmp_path / target, parse_channels(["r400"])).values[0]
        np.testing.assert_allclose(r, 100 * q * 40000 / 0.622 / saturation, rtol=0.01)


def test_netcdf_has_levels_and_reads_back(cycle, out):
    run(cycle, "netcdf", out)
    with xr.open_dataset(out) as file:
        assert (file.z.units, file.t2m.dims) == ("m2 s-2", ("time", "lat", "lon"))
        assert_fields(file.z.sel(time="2020-11-01T12", level=[850, 50]), ["z850", "z50"])
    assert_fields(read_fields(out, DEFAULT_CHANNELS).values, [c.name for c in DEFAULT_CHANNELS])


@pytest.mark.parametrize("ensemble_grid", [None, Grid.regular(90)])
def test_a_member_keeps_the_analysiss_detail(tmp_path, out, ensemble_grid):
    cycle = stored_run(tmp_path, FEW, ensemble_grid=ensemble_grid)
    run(cycle, "netcdf", out, "--member", 1)
    *dry, humidity = read_fields(out, FEW).values
    # It starts from the published analysis, which has GRIB's rounding.
    np.testing.assert_allclose(dry, true_fields(FEW).values[:-1] + 1, 1e-5)
    assert humidity.max() <= 1
    assert "members 0 to 1" in run(cycle, "netcdf", out, "--member", -1, code=2)
    if ensemble_grid:
        run(cycle, "netcdf", out, "--member", 0)
        assert read_fields(out, FEW).values[-1].min() == 0  # humidity


def test_an_earlier_time_comes_from_the_run_or_from_the_user(cycle, out, tmp_path, coarse):
    alone = shutil.copytree(cycle, tmp_path / cycle.name)
    assert "needs 2020-11-01T06:00:00Z as well" in run(alone, "fengwu", out, code=2)
    names = [channel.name for channel in DEFAULT_CHANNELS]
    run(alone, "fengwu", out, "--fill", filler(tmp_path, names, EARLIER))
    assert_fields(np.load(out / "input1.npy"), names, EARLIER)
    run(alone, "anemoi", tmp_path / "both.grib", "--grid", "30", "--fill", tmp_path / "fill")


@pytest.mark.parametrize(
    ("target", "grid", "said"),
    [
        ("pangu", "1", "fixed grid"),
        ("wps", "O96", "cannot take a reduced grid"),
        ("anemoi", "N33", "unknown grid"),
        ("anemoi", "0.001", "unknown grid"),
        ("anemoi", "7", "must divide 180"),
    ],
)
def test_impossible_grids(cycle, out, target, grid, said):
    assert said in run(cycle, target, out, "--grid", grid, code=2)


def test_the_run_is_neither_overwritten_nor_trusted_blindly(tmp_path, out):
    cycle = stored_run(tmp_path, FEW)
    assert "not a cycle's folder" in run(tmp_path, "netcdf", out, code=2)
    assert "is a folder" in run(cycle, "netcdf", tmp_path, code=2)
    assert "own files" in run(cycle, "wps", cycle / "analysis.grib2", code=2)
    record = cycle / "cycle.json"
    record.write_text(record.read_text().replace("analysed", "forecast-only"))
    assert "no observations went into it" in run(cycle, "netcdf", out)
    shutil.copy(cycle / "background.grib2", cycle / "analysis.grib2")
    assert "checksum" in run(cycle, "netcdf", out, code=2)


def test_a_finer_grid_has_right_poles(tmp_path, out, monkeypatch):
    def flow(channels, grid, time):
        return replace(poles.over_the_poles(grid), time=time)

    monkeypatch.setattr(stored, "true_fields", flow)
    without_poles = Grid(np.arange(88, -90, -4), np.arange(0, 360, 4))
    run(stored_run(tmp_path, poles.CHANNELS, without_poles), "netcdf", out, "--grid", "1.5")
    poles.assert_right_poles(read_fields(out, poles.CHANNELS))
