from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from firstguess_obsproc.channels import Channel, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import humidity, open_archive, read_fields
from firstguess_obsproc.units import conversion
from support.gribs import GRID, TIME, dataset, message, pattern, saved

T850 = parse_channels(["t850"])


@pytest.fixture
def store(tmp_path):
    def store(data, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
        data.to_netcdf(path, **options)
        return path

    return store


def assert_t850(path, **options):
    fields = read_fields(path, T850, **options)
    assert (fields.time, fields.grid) == (TIME, GRID)
    np.testing.assert_allclose(fields.values[0], pattern() + 8.5, atol=0.006)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_packed_netcdf(store, kind):
    packed = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 250, "_FillValue": -32767}
    assert_t850(store(dataset(), format=kind, encoding={"t": packed}))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_as_weatherbench_has_it_is_read_and_left_alone(tmp_path, version):
    data = dataset("temperature", lat=GRID.lat[::-1]).rename(lat="latitude", lon="longitude")
    data.level.attrs.clear()
    data = data.transpose("time", "level", "longitude", "latitude")
    data.to_zarr(tmp_path / "a.zarr", zarr_format=version, consolidated=False)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert_t850(tmp_path / "a.zarr")
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}


@pytest.mark.parametrize(
    "lon",
    [GRID.lon - 180, GRID.lon[::-1], (GRID.lon + 180) % 360 - 180, np.arange(-180, 181, 30)],
)
def test_any_order_of_longitudes(store, lon):
    assert_t850(store(dataset(lon=lon)))


def test_levels_in_pascals_and_as_a_scalar(store):
    assert_t850(store(dataset().assign_coords(level=("level", [5e4, 85e3], {"units": "Pa"}))))
    assert_t850(store(dataset().isel(level=1, time=0)))


def test_model_levels_are_not_pressures(store):
    data = dataset(levels=(50, 100))
    data.level.attrs.clear()
    with pytest.raises(InputError, match="no known variable"):
        open_archive(store(data))


@pytest.mark.parametrize(
    ("name", "units", "channel", "value"),
    [
        ("z", "m**2 s**-2", "z500", 10),
        ("z", "m", "z500", 98.0665),
        ("hgt", "gpm", "z500", 98.0665),
        ("air", "degC", "t500", 283.15),
        ("Q", "g/kg", "q500", 0.01),
        ("hur", "1", "r500", 1000),
        ("uwnd", "knots", "u500", 5.14444),
    ],
)
def test_the_files_units_decide(store, name, units, channel, value):
    fields = read_fields(store(dataset(name, units, 10.0)), parse_channels([channel]))
    np.testing.assert_allclose(fields.values, value, rtol=1e-6)


@pytest.mark.parametrize(("units", "said"), [(None, "has no units"), ("degR", "units are 'degR'")])
def test_units_are_never_guessed(store, units, said):
    with pytest.raises(InputError, match=f"cannot read t: it.* {said}"):
        read_fields(store(dataset(units=units)), T850)


@settings(derandomize=True)
@given(
    st.sampled_from([("m", 2, "s", 2), ("kg", 1, "kg", 1), ("Pa", 1, "s", 1), ("kg", 1, "m", 2)]),
    st.sampled_from(["", "^", "**"]),
    st.sampled_from([" ", ".", "/", " / "]),
    st.sampled_from([str, str.upper]),
)
def test_spellings_of_a_unit(unit, power, joint, case):
    top, up, bottom, down = unit
    ours = f"{top}{up if up > 1 else ''} {bottom}-{down}"
    below = (f"{power}{down}" if down > 1 else "") if "/" in joint else f"{power}-{down}"
    text = case(f"{top}{f'{power}{up}' if up > 1 else ''}{joint}{bottom}{below}")
    assert conversion(text, ours) == (1, 0)
    assert conversion(text, "m s-1") is None


@settings(derandomize=True)
@given(
    st.floats(0, 110),
    st.floats(190, 310),
    st.integers(100, 1000),
    st.sampled_from(humidity.Saturation),
)
def test_the_two_humidities_are_inverses(r, t, level, saturation):
    r, t = np.array([r]), np.array([t])
    q = humidity.convert(Channel("q", level), r, t, saturation)
    back = humidity.convert(Channel("r", level), q, t, saturation)
    np.testing.assert_allclose(back, r, atol=1e-9)


def test_u100_is_at_100_m_unless_its_neighbours_are_on_pressure_levels(store):
    u100 = dataset("u100", "m/s").isel(level=0, drop=True)
    assert open_archive(store(u100)).channels == parse_channels(["u100m"])
    both = u100.assign(u500=u100.u100)
    assert open_archive(store(both)).channels == parse_channels(["u100", "u500"])


def test_a_forecast_is_valid_after_its_lead_time(store):
    steps = np.array([0, 6], "timedelta64[h]").astype("timedelta64[ns]")
    data = dataset().assign_coords(time=[np.datetime64("2020-11-01T06", "ns")])
    data = xr.concat([data * 0, data], xr.DataArray(steps, dims="step"))
    data.t.attrs["units"] = "K"
    for path in store(data), store(data.assign_coords(valid_time=data.time + data.step)):
        assert open_archive(path).times == (TIME - timedelta(hours=6), TIME)
        assert_t850(path, time=TIME)


def test_several_members_and_other_dimensions_are_refused(store):
    data = xr.concat([dataset(values=0.0), dataset()], xr.DataArray([3, 4], dims="number"))
    assert_t850(store(data.isel(number=[1])))
    with pytest.raises(InputError, match="members 3, 4; give a file with only one"):
        read_fields(store(data), T850)
    with pytest.raises(InputError, match="2 values along expver"):
        read_fields(store(data.rename(number="expver")), T850)


@pytest.mark.parametrize("hole", [np.nan, 9.96921e36])
def test_holes_are_named(store, hole):
    data = dataset()
    data.t[0, :, 2, 3] = hole
    with pytest.raises(InputError, match="t850 at 2020-11-01 12:00Z lacks 1 of its 84 values"):
        read_fields(store(data), T850)


def test_times_share_chunks_without_being_confused(tmp_path):
    hours = np.arange(7)
    data = dataset(values=0.0).isel(time=0 * hours)
    data["time"] = data.time + hours.astype("timedelta64[h]")
    data.t.values += hours.reshape(-1, 1, 1, 1) + np.reshape([0, 10], (-1, 1, 1))
    data.to_zarr(tmp_path / "a", encoding={"t": {"chunks": (3, 2, 4, 5)}}, consolidated=False)
    archive = open_archive(tmp_path / "a")
    for hour in 0, 1, 6, 2, 3, 3:
        values = archive.read(archive.times[hour], archive.channels).values
        assert values.mean((1, 2)).tolist() == [hour, hour + 10]
        values[:] = -1


def test_formats_merge(tmp_path, store):
    paths = store(dataset()), saved(tmp_path, message("u", 850, 5))
    assert read_fields(paths, parse_channels(["u850", "t850"])).values[:, 0, 0].tolist() == [
        5,
        278.5,
    ]


def test_real_reanalyses(data):
    archive = open_archive(data / "reanalysis")
    assert len(archive.times) == 5 + 360
    time = datetime(2022, 1, 3, tzinfo=UTC)
    fields = archive.read(time, parse_channels(["z500", "t850", "q700", "u200", "v200"]))
    sources = [("hgt", 500), ("air", 850), ("shum", 700), ("uwnd", 200), ("vwnd", 200)]
    for values, (name, level) in zip(fields.values, sources, strict=True):
        with xr.open_dataset(data / f"reanalysis/{name}_2022_day5.nc") as file:
            expected = file[name].sel(time="2022-01-03", level=level).values
        np.testing.assert_allclose(values, expected * (9.80665 if name == "hgt" else 1), rtol=1e-6)
    msl, vorticity = archive.read(archive.times[-1], parse_channels(["msl", "vo850"])).values
    assert 100_900 < msl.mean(1) @ archive.grid.row_weights / 73 < 101_300
    assert 1e-5 < vorticity.std() < 1e-4


def test_a_monthly_mean_opens_but_is_no_state(data):
    archive, t2m = open_archive(data.parent / "inputs/open/era5_monthly_mean.nc"), Channel("t2m")
    assert archive.read(None, (t2m,)).values.shape == (1, 7, 12)
    with pytest.raises(InputError, match="t2m is a mean or an extreme over time"):
        archive.require_moments((t2m,))


@pytest.mark.parametrize(
    ("attributes", "hours", "refused"),
    [
        ({"cell_methods": "area: time: mean"}, 24, True),
        ({"cell_methods": "time: maximum (interval: 1 hour)"}, 720, True),
        ({"cell_methods": "time: mean"}, None, True),
        ({"statistic": "Mean"}, None, True),
        ({"cell_methods": "time: mean"}, 1, False),
        ({"cell_methods": "area: mean time: point"}, None, False),
        ({"GRIB_stepType": "instant"}, None, False),
    ],
)
def test_a_mean_over_less_than_a_day_is_one(store, attributes, hours, refused):
    data = dataset()
    data.t.attrs |= attributes
    if hours:
        data["bounds"] = ("time", "end"), data.time.values + np.array([[0, hours]], "m8[h]")
        data.time.attrs["bounds"] = "bounds"
        data.time.encoding["units"] = "hours since 2020-01-01"
    archive = open_archive(store(data))
    with pytest.raises(InputError, match="over time") if refused else nullcontext():
        archive.require_moments(T850)
