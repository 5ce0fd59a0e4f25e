import logging
import os
from datetime import UTC, datetime, timedelta

import eccodes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firstguess_obsproc.channels import DEFAULT_CHANNELS, LEVELS, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive, read_fields
from firstguess_obsproc.grid import Grid
from support.gribs import GRID, TIME, decoded, message, pattern, saved


def read(paths, names, **options):
    return read_fields(paths, parse_channels(names.split()), **options)


def means(paths, names, **options):
    return read(paths, names, **options).values.mean((1, 2)).tolist()


def sections(data):
    found, position = {}, 16
    while position < len(data) - 4:
        length = int.from_bytes(data[position : position + 4])
        found[data[position + 4]] = data[position : position + length]
        position += length
    return found


def joined(first, *more):
    body = first[16:-4] + b"".join(more) + b"7777"
    return first[:8] + (16 + len(body)).to_bytes(8) + body


@pytest.mark.parametrize("edition", [1, 2])
def test_fields_need_not_form_a_cube(tmp_path, edition):
    stored = [("t", 300), ("t", 500), ("t", 850), ("q", 500), ("q", 850), ("2t", 0), ("10u", 0)]
    path = saved(tmp_path, *(message(*m, i, edition=edition) for i, m in enumerate(stored)))
    assert means(path, "t300 t500 t850 q500 q850 t2m u10m") == list(range(7))
    with pytest.raises(InputError, match=r"fields.grib: lacks q300, v10m, msl for 2020-11-01 12"):
        read(path, "t300 q300 u10m v10m msl")


def test_other_surfaces_and_statistics_are_not_taken_for_a_channel(tmp_path):
    path = saved(
        tmp_path,
        message("t", 500, 1),
        message("t", 500, 2, typeOfLevel="heightAboveSea"),
        message("t", 500, 3, scaledValueOfFirstFixedSurface=500, scaleFactorOfFirstFixedSurface=0),
        message("t", 500, 4, scaledValueOfFirstFixedSurface=50, scaleFactorOfFirstFixedSurface=0),
        message("t", 500, 5, typeOfSecondFixedSurface=100),
        message("t", 500, 6, stepType="max"),
        message("t", 500, 7, discipline=10),
        message("t", None, 8),
    )
    assert open_archive(path).channels == parse_channels(["t500", "t5"])
    assert means(path, "t500 t5") == [1, 3]


def test_both_winds_come_out_of_one_message(tmp_path):
    v = sections(message("v", 500, 2 * pattern()))
    path = saved(tmp_path, joined(message("u", 500, pattern()), v[4], v[5], v[6], v[7]))
    np.testing.assert_allclose(read(path, "u500 v500").values, [pattern(), 2 * pattern()], 1e-6)


def test_a_second_field_inherits_the_bitmap_of_the_first(tmp_path):
    holed = np.where(pattern() > 269.9, 9999, pattern())
    u, v = (message(name, 500, holed, bitmapPresent=1) for name in "uv")
    v = sections(v)
    path = saved(tmp_path, joined(u, v[4], v[5], b"\0\0\0\6\6\xfe", v[7]))
    with pytest.raises(InputError, match=f"v500 .* lacks {(holed == 9999).sum()} of its 84 values"):
        read(path, "v500")


@pytest.mark.filterwarnings("error")
def test_reading_leaves_a_read_only_folder_alone(tmp_path, capfd):
    path = saved(tmp_path, message("t", 500, 7))
    (tmp_path / "fields.grib.idx").write_text("1:0:d=1999010100:HGT:850 mb:anl:\n")
    os.utime(tmp_path, ns=(0, 0))  # the superuser may write anyway, but would change this
    tmp_path.chmod(0o555)
    assert means(path, "t500") == means(tmp_path, "t500") == [7]
    assert tmp_path.stat().st_mtime_ns == 0
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(("name", "value"), [("gh", 5500), ("z", 53936.575)])
def test_height_is_converted_once(tmp_path, edition, name, value):
    path = saved(tmp_path, message(name, 500, value, edition=edition))
    assert means(path, "z500") == pytest.approx([53936.575])


def test_substitutes_give_way_to_the_parameter_itself(tmp_path):
    others = message("gh", 500, 1), message("prmsl", None, 2, typeOfLevel="meanSea")
    path = saved(tmp_path, *others, message("z", 500, 3), message("msl", None, 4))
    assert means(path, "z500 msl") == [3, 4]
    assert means(saved(tmp_path, *others), "msl") == [2]


def test_grib1_with_the_wmo_table(tmp_path):
    codes = [(7, 100, 500), (11, 105, 2), (33, 105, 10), (2, 102, 0), (1, 1, 0), (11, 1, 0)]
    keys = ("indicatorOfParameter", "indicatorOfTypeOfLevel", "lev")
    messages = (
        message(
            "t", 500, i, edition=1, centre=7, table2Version=2, **dict(zip(keys, c, strict=True))
        )
        for i, c in enumerate(codes, 1)
    )
    path = saved(tmp_path, *messages)
    assert means(path, "z500 t2m u10m msl sp") == pytest.approx([9.80665, 2, 3, 4, 5])


def test_channels_come_in_the_order_asked_for(tmp_path):
    shuffled = np.random.default_rng(0).permutation(LEVELS).tolist()
    path = saved(tmp_path, *(message("t", level, level) for level in shuffled))
    for order in LEVELS, LEVELS[::-1]:
        assert means(path, " ".join(f"t{level}" for level in order)) == list(order)


# Saturation at 240 K is 37.67 Pa over water and 27.27 Pa over ice (Murphy and Koop 2005).
@pytest.mark.parametrize(("centre", "pascals", "said"), [(78, 37.67, "water"), (98, 27.27, "ice")])
def test_relative_humidity_follows_its_makers_convention(tmp_path, caplog, centre, pascals, said):
    caplog.set_level(logging.INFO)
    path = saved(tmp_path, message("r", 400, 80, centre=centre), message("t", 400, 240))
    assert means(path, "q400") == pytest.approx([0.622 * 0.8 * pascals / 40000], rel=0.005)
    assert said in caplog.text
    path = saved(tmp_path, path.read_bytes(), message("q", 400, 0.125))
    assert means(path, "q400") == [0.125]


def test_a_missing_level_is_named_and_not_filled(tmp_path):
    t = (message("t", level, 250) for level in (500, 600, 700))
    path = saved(tmp_path, *t, message("q", 500, 0.001), message("q", 700, 0.002))
    with pytest.raises(InputError, match="lacks q600 for"):
        read(path, "q500 q600 q700 t600")


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    degrees=st.sampled_from([30, 22.5, 180 / 7]),
    first=st.integers(-5, 5),
    flags=st.tuples(*[st.booleans()] * 4),
    edition=st.sampled_from([1, 2]),
)
def test_every_orientation_gives_the_same_field(tmp_path_factory, degrees, first, flags, edition):
    northward, westward, by_column, repeated = flags
    grid = Grid.regular(degrees)
    lat = grid.lat[:: -1 if northward else 1]
    lon = (first + np.arange(grid.lon.size + repeated) * (-1 if westward else 1)) * degrees
    stored = message(
        "t",
        500,
        pattern(lat, lon),
        edition=edition,
        lat=lat,
        lon=np.r_[lon[:-1], lon[-1] % 360] if edition == 2 else lon,
        jPointsAreConsecutive=int(by_column),
    )
    fields = read(saved(tmp_path_factory.mktemp("grib"), stored), "t500")
    assert fields.grid == grid
    np.testing.assert_allclose(fields.values[0], pattern(grid.lat, grid.lon), rtol=1e-6)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("sample", ["regular_gg_pl", "reduced_gg_pl_32"])
def test_gaussian_grids_agree_with_the_positions_of_eccodes(tmp_path, sample, edition):
    handle = eccodes.codes_grib_new_from_samples(f"{sample}_grib{edition}")
    lat, lon = (eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes"))
    eccodes.codes_set_key_vals(handle, "shortName=t,level=500,bitsPerValue=24")
    φ, λ = np.radians(lat), np.radians(lon)
    eccodes.codes_set_values(handle, 250 + 20 * np.sin(φ) + 10 * np.cos(φ) * np.sin(λ - 0.3))
    path = saved(tmp_path, eccodes.codes_get_message(handle))
    fields = read(path, "t500")
    np.testing.assert_allclose(fields.grid.lat, np.unique(lat)[::-1], atol=1e-6)
    np.testing.assert_allclose(
        fields.values[0], pattern(fields.grid.lat, fields.grid.lon), atol=0.03
    )
    np.testing.assert_allclose(
        read(path, "t500", grid=GRID).values[0, 1:-1], pattern()[1:-1], atol=1
    )


@pytest.mark.parametrize("packing", ["complex_spatial_differencing", "jpeg", "ccsds", "ieee"])
def test_compressed_packings(tmp_path, packing):
    path = saved(tmp_path, message("t", 500, pattern(), packingType=f"grid_{packing}"))
    assert decoded(path, "packingType") == [(f"grid_{packing}",)]
    np.testing.assert_allclose(read(path, "t500").values[0], pattern(), atol=1e-3)


def test_a_grib1_message_too_long_for_its_length_field(tmp_path):
    grid = Grid.regular(0.125)
    large = message("t", 500, pattern(grid.lat, grid.lon), edition=1, lat=grid.lat, lon=grid.lon)
    assert len(large) > 2**23
    assert means(saved(tmp_path, large, message("u", 500, 3, edition=1)), "u500") == [3]


@pytest.mark.parametrize("edition", [1, 2])
def test_time_is_the_valid_time_and_is_never_assumed(tmp_path, edition):
    path = saved(tmp_path, *(message("t", 500, h, edition=edition, step=h) for h in (0, 6, 300)))
    assert open_archive(path).times == tuple(TIME + timedelta(hours=h) for h in (0, 6, 300))
    assert means(path, "t500", time=datetime.fromisoformat("2020-11-01T20:00+02")) == [6]
    with pytest.raises(InputError, match=r"2020-11-01 12:00Z, 2020-11-01 18:00Z, .* choose a time"):
        read(path, "t500")
    with pytest.raises(InputError, match="not at 2020-11-01 13:00Z"):
        read(path, "t500", time=TIME + timedelta(hours=1))


def test_a_repeated_field_must_repeat_its_values(tmp_path):
    one = saved(tmp_path, message("t", 500, 1), message("t", 500, 1))
    assert means(one, "t500") == [1]
    other = saved(tmp_path, message("t", 500, 2, dataTime=600, step=6), name="forecast")
    with pytest.raises(InputError, match=r"fields.grib and .*forecast: two different fields"):
        read([one, other], "t500")


def test_one_member_is_read_and_several_are_refused(tmp_path):
    members = [message("t", 500, n, productDefinitionTemplateNumber=1, number=n) for n in (1, 2)]
    assert means(saved(tmp_path, members[1]), "t500") == [2]
    with pytest.raises(InputError, match="members 1, 2; give a file with only one"):
        read(saved(tmp_path, *members), "t500")


def test_grids_are_neither_mixed_nor_stretched(tmp_path):
    path = saved(tmp_path, message("t", 500), message("u", 500, lat=[60, 30], lon=[0, 30]))
    with pytest.raises(InputError, match=r"u500 is on a 2 x 2 grid .* differs"):
        read(path, "t500 u500")
    with pytest.raises(InputError, match="does not cover"):
        read(path, "u500", grid=GRID)


def test_padding_and_bulletin_headings_are_skipped(tmp_path):
    heading = b"\x01\r\r\n123\r\r\nHTXA50 KWBC 011200\r\r\n"
    path = saved(tmp_path, heading, message("t", 500, 1), bytes(90), message("u", 500, 2), bytes(7))
    assert means(path, "t500 u500") == [1, 2]


def test_real_gfs_gives_the_default_channels(data):
    path = data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2"
    fields = read_fields(path, DEFAULT_CHANNELS)
    assert (fields.time, fields.grid) == (datetime(2011, 1, 15, 12, tzinfo=UTC), Grid.regular(2.5))
    ours = {c.name: values for c, values in zip(fields.channels, fields.values, strict=True)}
    eccodes.codes_grib_multi_support_on()
    try:
        rows = decoded(path, "shortName typeOfLevel level values")
    finally:
        eccodes.codes_grib_multi_support_off()
    theirs = {(name, level): v for name, kind, level, v in rows if kind == "isobaricInhPa"}
    for level in LEVELS:
        for name, their_name, scale in ("z", "gh", 9.80665), ("u", "u", 1), ("v", "v", 1):
            expected = scale * theirs[their_name, level]
            np.testing.assert_allclose(ours[f"{name}{level}"].ravel(), expected, rtol=1e-6)
    assert 1e-6 < ours["q50"].mean() < 5e-6  # the stratosphere holds about 3 mg/kg


def test_real_ensemble_and_reduced_files(data):
    with pytest.raises(InputError, match=r"members 0, 1, \.\.\., 9 \(10 in all\)"):
        open_archive(data / "grib/era5-levels-members.grib")
    path = data / "grib/t2m_2018111812.grib"
    fields = read(path, "t2m")
    ((lon, values),) = decoded(path, "longitudes values")
    assert fields.time == datetime(2018, 11, 20, 12, tzinfo=UTC)
    np.testing.assert_allclose(fields.values[0, :, 0], values[lon == 0], rtol=1e-6)


def test_real_file_of_the_mesosphere_is_refused(data):
    with pytest.raises(InputError, match="lacks u10m, v10m, t2m; z, q, u, v, t at 50/100/"):
        read_fields(data / "grib/gdas.t12z.pgrb2.1p00.anl.75r", DEFAULT_CHANNELS)
