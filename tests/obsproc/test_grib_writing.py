import errno
import io
from datetime import UTC, datetime, timedelta

import cfgrib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firstguess_obsproc.channels import SINGLE_LEVEL, UPPER_AIR, Channel, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, open_archive, read_fields, write_grib
from firstguess_obsproc.fields.layout import gaussian_latitudes
from firstguess_obsproc.grid import Grid
from support.gribs import GRID, TIME, decoded, pattern

EVERY = parse_channels([*SINGLE_LEVEL, *(f"{variable}500" for variable in UPPER_AIR)])
NAMES = {"u10m": "10u", "v10m": "10v", "t2m": "2t", "u100m": "100u", "v100m": "100v"}


def fields_of(channels=EVERY):
    values = pattern() + np.arange(len(channels)).reshape(-1, 1, 1)
    return Fields(values.astype(np.float32), GRID, channels, TIME)


@pytest.mark.parametrize("dialect", ["wmo", "ecmwf"])
def test_eccodes_knows_every_channel(tmp_path, dialect):
    fields = fields_of()
    write_grib(tmp_path / "a", fields, dialect=dialect)
    rows = decoded(tmp_path / "a", "shortName typeOfLevel level units values")
    for channel, written, row in zip(EVERY, fields.values, rows, strict=True):
        name, surface, level, units, values = row
        if (surface, level) == ("heightAboveGround", 100):
            name = f"100{name[-1]}"  # in edition 2 the name depends on ecCodes' release
        assert name == NAMES.get(channel.variable, channel.variable)
        assert (level if surface == "isobaricInhPa" else None) == channel.level
        assert units.replace("**", "") == channel.units
        np.testing.assert_allclose(values, written.ravel(), atol=1e-3)


@pytest.mark.parametrize("dialect", ["wmo", "ecmwf", "ncep"])
def test_our_own_file_is_a_complete_initial_state(tmp_path, dialect):
    fields = fields_of()
    write_grib(tmp_path / "a", fields, dialect=dialect)
    np.testing.assert_allclose(read_fields(tmp_path / "a", EVERY).values, fields.values, atol=1e-3)


@pytest.mark.parametrize("dialect", ["wmo", "ncep"])
def test_cfgrib_finds_a_background_of_2m_temperature(tmp_path, dialect):
    fields = fields_of(parse_channels(["t2m"]))
    write_grib(tmp_path / "a", fields, "background", step=timedelta(hours=18), dialect=dialect)
    t2m = cfgrib.open_dataset(tmp_path / "a", indexpath="").t2m
    assert (t2m.units, t2m.heightAboveGround) == ("K", 2)
    assert t2m.time == np.datetime64("2020-10-31T18")
    assert t2m.valid_time == np.datetime64("2020-11-01T12")
    np.testing.assert_allclose(t2m, pattern(t2m.latitude.values, t2m.longitude.values), atol=1e-3)


def test_a_spread_is_marked_and_never_read_as_a_state(tmp_path):
    write_grib(tmp_path / "a", fields_of(), "spread", members=32)
    assert set(decoded(tmp_path / "a", "derivedForecast numberOfForecastsInEnsemble")) == {(4, 32)}
    assert open_archive(tmp_path / "a", spread=True).channels == EVERY
    with pytest.raises(InputError, match="a spread, not a state"):
        open_archive(tmp_path / "a")


def test_9999_is_a_value_and_nan_is_refused(tmp_path):
    values = np.float32([[[9999, 9000], [11000, 10000]]])
    fields = Fields(values, Grid([10, 0], [0, 10]), parse_channels(["z850"]), TIME)
    write_grib(tmp_path / "a", fields)
    assert read_fields(tmp_path / "a", fields.channels).values.tolist() == values.tolist()
    assert decoded(tmp_path / "a", "numberOfMissing") == [(0,)]
    values[0, 1, 1] = np.nan
    with pytest.raises(InputError, match=r"z850 .* not finite"):
        write_grib(tmp_path / "b", fields)
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_a_failure_half_way_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="cannot write x as GRIB"):
        write_grib(tmp_path / "a", fields_of((Channel("msl"), Channel("x"))))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_short_writes_are_completed_and_a_full_disk_is_an_error(tmp_path):
    class Disk(io.BytesIO):
        room = 10**6

        def write(self, data):
            if self.tell() > self.room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[:100])

    write_grib(tmp_path / "a", fields_of())
    write_grib(disk := Disk(), fields_of())
    assert disk.getvalue() == (tmp_path / "a").read_bytes()
    Disk.room = 500  # within the second message
    with pytest.raises(OSError, match="No space"):
        write_grib(Disk(), fields_of())


def test_uneven_rows_are_refused():
    grid = Grid([50, 10, 0], [0, 180])
    with pytest.raises(InputError, match="neither even nor Gaussian"):
        write_grib(io.BytesIO(), Fields(np.zeros((1, 3, 2), np.float32), grid, EVERY[:1], TIME))


@st.composite
def grids(draw):
    rows, columns = 2 * draw(st.integers(1, 12)), draw(st.integers(6, 50))
    choices = np.linspace(90, -90, rows + 1), np.linspace(80, -70, rows), gaussian_latitudes(rows)
    first = draw(st.sampled_from([0, 0.5]))
    return Grid(
        draw(st.sampled_from([*choices, [0]])), (first + np.arange(columns)) * 360 / columns
    )


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    grid=grids(),
    channel=st.sampled_from(EVERY),
    offset=st.sampled_from([0, -40, 9999, 2e5]),
    scale=st.sampled_from([0, 1e-7, 1, 3e4]),
    hours=st.integers(0, 24 * 366 * 150),
    step=st.sampled_from([0, 30, 360, 1440]),
    dialect=st.sampled_from(["wmo", "ecmwf", "ncep"]),
)
def test_round_trip(tmp_path_factory, grid, channel, offset, scale, hours, step, dialect):
    values = np.float32(offset + scale * np.random.default_rng(hours).random((1, *grid.shape)))
    time = datetime(1940, 1, 1, tzinfo=UTC) + timedelta(hours=hours)
    path = tmp_path_factory.mktemp("grib") / "a"
    fields = Fields(values, grid, (channel,), time)
    write_grib(path, fields, "background", step=timedelta(minutes=step), dialect=dialect)
    back = read_fields(path, (channel,))
    assert (back.time, back.grid) == (time, grid)
    # GRIB 1's reference value has as few as 21 bits.
    np.testing.assert_allclose(back.values, values, rtol=1e-6, atol=np.ptp(values) / 65000)
