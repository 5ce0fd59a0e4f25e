"""The public archives' own formats."""

import io
import re
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import time_span
from support import soundings as made
from support.reports import assert_reports, assert_same, rows
from support.soundings import NONE

MIDNIGHT, HOUR = datetime(2021, 3, 9, tzinfo=UTC), timedelta(hours=1)
ASCENTS = {
    "igra": made.igra(),
    "wyoming list": made.wyoming_list(),
    "wyoming list in m/s": made.wyoming_list(knots=False),
    "wyoming list as text": re.sub("<[^>]*>", "", made.wyoming_list()),
    "wyoming list from a browser": re.sub("<[^>]*>", "", made.wyoming_list()).replace(" ", "\xa0"),
    "wyoming csv": made.wyoming_csv(),
    "wyoming csv in words": made.wyoming_csv().replace("_", " "),
    "little_r": made.little_r(),
}
SURFACE = {"isd": made.isd_fixed(), "isd csv": made.isd_csv()}
SURFACE |= {"iowa": made.IOWA, "erddap": made.ERDDAP}
ALL = ASCENTS | SURFACE


@pytest.mark.parametrize("form", ASCENTS)
def test_an_ascent_is_the_same_in_every_format(read, form):
    table = read(ASCENTS[form].encode()).observations
    assert_reports(table, "pressure", made.EXPECTED)
    assert set(rows(table, "lat", "lon", "elevation")) == {(48.77, 2.01, 230)}
    assert set(table.report_type) == {120, 220}
    np.testing.assert_array_equal(table.surface, table.pressure == 98700)
    assert set(table.station.to_pylist()) <= {"07145", "FRM00007145", ""}


@pytest.mark.parametrize("form", ALL)
def test_saved_on_windows_or_zipped(read, form):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.txt", ALL[form])
    plain, windows = read(ALL[form].encode()).observations, ALL[form].replace("\n", "\r\n")
    for data in (packed.getvalue(), windows.encode("utf-8-sig"), windows.encode("utf-16")):
        assert_same(read(data).observations, plain)


def test_igra_times_each_level_from_the_release_on_the_day_before(read):
    times = np.unique(read(made.igra().encode()).observations.time)
    assert [str(t)[8:16] for t in times] == ["08T23:15", "08T23:25", "08T23:35"]
    unknown = read(made.igra(release="9999").encode()).observations
    assert set(rows(unknown, "time")) == {(MIDNIGHT,)}


def test_igra_winds_by_height_take_their_pressure_from_the_sounding(read):
    head, *levels = made.igra().splitlines()
    by_height = [f"30 -9999  -9999 {z:5} -9999 -9999 -9999    90    70" for z in (3000, 9000)]
    sonde = [head.replace("   3 n", "   5 n"), *levels, *by_height]
    pilot = [head.replace(" 00 2315    3", " 06 0600    2"), *by_height]
    decoded = read("\n".join([*sonde, *pilot, ""]).encode())
    table = decoded.observations[np.isclose(decoded.observations.value, -7)]
    # Under a steady lapse rate, log p is linear in log t. The pilot's pressures are ICAO's.
    t = np.interp(3000, (1460, 5590), (276.15, 252.15))
    share = np.log(t / 276.15) / np.log(252.15 / 276.15)
    expected = [85000 * (500 / 850) ** share, 70109, 30742]
    assert table.pressure == pytest.approx(expected, rel=1e-3)
    assert list(table.report_type) == [220, 221, 221]
    assert decoded.messages.dropped == {"values aloft without a pressure": 2}


def test_of_a_stations_record_only_the_window_is_parsed(read, tmp_path):
    damaged = made.igra("1990 01 01 12", "1100").replace(" 1460B", " 14x0B")
    record = (damaged + made.igra()).encode()
    assert_reports(
        read(record, (MIDNIGHT - HOUR, MIDNIGHT)).observations, "pressure", made.EXPECTED
    )
    assert time_span(tmp_path / "obs")[0] == datetime(1990, 1, 1, 11, tzinfo=UTC)
    with pytest.raises(InputError, match="line 3: not a number at positions 17 to 21"):
        read(record)


def test_a_wyoming_page_of_two_soundings(read):
    table = read((made.wyoming_list() + made.wyoming_list("12")).encode()).observations
    expected = [(MIDNIGHT + h * HOUR, *level) for h in (0, 12) for level in made.EXPECTED]
    assert_reports(table, "time pressure", expected)


def test_little_r_tells_reports_by_their_code_form(read):
    land = [(98700, 230, 284.15, NONE, (4, 1 << 17), 180)]
    decoded = read(
        (
            made.little_r(land, "FM-12 SYNOP", " 07145      a remark", msl=101450)
            + made.little_r([(NONE, 11000, 217, NONE, 50, 270)], "FM-97 AIREP", "AFR12")
            + made.little_r(form="FM-86 SATEM")
            + made.little_r(bogus="T")
        ).encode()
    )
    assert_reports(
        decoded.observations,
        "station surface pressure",
        [
            ("07145", True, 98700, {"t": 284.15, "ps": 98700, "msl": 101450}),
            ("AFR12", False, pytest.approx(22632, abs=1), {"t": 217, "u": 50, "v": 0}),
        ],
    )
    assert decoded.messages.dropped == {
        "values that little_r flags as bad": 1,
        "winds without a speed": 1,
        "reports of FM-86": 1,
        "levels of bogus or discarded reports": 3,
    }


@pytest.mark.parametrize("write", [made.isd_fixed, made.isd_csv])
def test_isd(read, write):
    values = {"t": 260.85, "q": 1.421e-3, "u": 6.2, "v": 0, "ps": 83910, "msl": 103120}
    table = read(write().encode()).observations
    assert_reports(table, "time station lon", [(MIDNIGHT, "72469023062", 255.13, values)])

    cells = ("999,9,V,0021,1", "+0450,3", "+9999,9", "09999,1", "10159,1,99999,9")
    decoded = read(write(cells, "FM-15").encode())
    assert rows(decoded.observations, "report_type", "variable", "value") == [
        (187, "ps", pytest.approx(83630, abs=10)),  # from the altimeter's setting
        (187, "msl", 99990),
    ]
    assert decoded.messages.dropped == {
        "values that NOAA ISD marks as erroneous": 1,
        "winds without a direction": 1,
    }


def test_iowa(read):
    decoded = read(made.IOWA.encode())
    values = {"t": 283.15, "u": -10.289, "v": 0, "msl": 100810}
    table = decoded.observations
    assert_reports(table[table.variable != 5], "station surface", [("DEN", True, values)])
    assert table.value[table.variable == 5] == pytest.approx([82882] * 2, abs=10)
    assert decoded.messages.dropped == {"winds without a direction": 1}


def test_erddap_by_standard_names(read):
    decoded = read(made.ERDDAP.encode())
    values = {"t": 284.65, "u": 0, "v": -7, "msl": 101950}
    assert_reports(decoded.observations, "time station", [(MIDNIGHT, "46042", values)])
    assert decoded.messages.dropped == {"values that failed their QARTOD tests": 1}
    names, units, body = made.ERDDAP.split("\n", 2)
    pairs = zip(names.split(","), units.split(","), strict=True)
    in_headings = ",".join(f"{name} ({unit})" if unit else name for name, unit in pairs)
    assert_same(read(f"{in_headings}\n{body}".encode()).observations, decoded.observations)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (made.IOWA.replace("Etc/UTC", "America/Denver"), "those of America/Denver"),
        (made.IOWA.replace("-09 0", "-08 1"), "local, as the METARs show"),
        (made.IOWA.replace("lon,lat", "x,y"), "latlon=yes"),
        ("2021 03 09 00  -123  -150 10312   270    62     0 -9999 -9999\n", "ISD-Lite"),
        (made.isd_csv().replace("-0150,1", "-15,1"), "DEW '-15,1' is not as NOAA ISD"),
        (made.isd_csv().replace("WND,TMP,DEW,SLP,MA1", "a,t,b,c,d").replace("FM-", ""), "tenths"),
        (made.wyoming_list().split("</PRE>")[0], "without its position"),
        (made.wyoming_list().replace("   1460", " 1460"), "line 8: not a level"),
        (made.igra().replace("    3 ncdc", "    2 ncdc"), "as many levels as it says"),
    ],
    ids=lambda given: given[:20],
)
def test_what_an_archive_leaves_open_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text.encode())


@pytest.mark.parametrize(
    "text", [made.igra()[:-53], made.igra()[:-9], made.little_r()[:900], made.isd_fixed()[:90]]
)
def test_a_download_that_is_cut_short(read, text):
    with pytest.raises(IncompleteError):
        read(text.encode())


def test_too_many_levels(read, monkeypatch):
    monkeypatch.setattr("firstguess_obsproc.readers.archives.records.MAX_ROWS", 2)
    for form in ("igra", "little_r", "wyoming list"):
        with pytest.raises(InputError, match="over the limit of 2 levels"):
            read(ALL[form].encode())


@pytest.mark.parametrize("form", [form for form in ALL if form.count(" ") < 2])
def test_mutations_give_a_table_or_a_message(read, form):
    random, content, refused = np.random.default_rng(0), ALL[form].encode(), 0
    for _ in range(60):
        at, length = random.integers(len(content)), random.integers(1, 6)
        others = [random.bytes(length), b"", b"9" * length, b'-.,"\n'[length - 1 :], b" " * length]
        other = others[random.integers(len(others))]
        try:
            table = read(content[:at] + other + content[at + length :]).observations
        except InputError:
            refused += 1
        else:
            assert np.isfinite(table.value).all() and np.isfinite(table.error).all()
            assert (np.abs(table.lat) <= 90).all() and not np.isnat(table.time).any()
    assert 0 < refused < 60


def test_each_example_in_the_manual_is_read(read):
    page = (Path(__file__).parents[2] / "docs" / "observations.md").read_text()
    page = page.partition("## Adding an instrument")[0]  # Its table needs the plug-in.
    examples = re.findall(r"```(?:csv|text)\n(.*?)```", page, re.DOTALL)
    decoded = [read(example.encode()) for example in examples]
    kinds = {kind.removesuffix(" rows") for one in decoded for kind in one.messages.used}
    assert kinds == {"CSV"}
    assert not any(one.warnings or one.messages.dropped for one in decoded)
