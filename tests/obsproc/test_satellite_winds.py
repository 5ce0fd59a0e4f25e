from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers import bufr, containers, read_observations, satellites, time_span
from firstguess_obsproc.writers import ncep_bufr
from firstguess_obsproc.writers.table import write_table
from support.reports import assert_same, level, prepbufr, report, rows, wmo_bufr
from support.satellites import MISSING, decoded, dump, winds

NOON = datetime(2018, 11, 20, 12, tzinfo=UTC)
WIND = {"#1#latitude": 10.0, "#1#longitude": -20.0, "#1#pressure": 30000.0}
WIND |= {"#1#windDirection": 270, "#1#windSpeed": 12.0}


def assert_winds(table, get, quality):
    """Against the first of each element, which is the final wind's."""
    u, v = table[table.variable == 2], table[table.variable == 3]
    angle, speed = np.radians(get("#1#windDirection")), np.array(get("#1#windSpeed"))
    np.testing.assert_allclose(u.value, -speed * np.sin(angle), atol=1e-5)
    np.testing.assert_allclose(v.value, -speed * np.cos(angle), atol=1e-5)
    np.testing.assert_allclose(u.lat, get("#1#latitude"), atol=1e-5)
    np.testing.assert_allclose(u.lon, np.mod(get("#1#longitude"), 360), atol=2e-5)
    np.testing.assert_array_equal(u.pressure, np.float32(get("#1#pressure")))
    np.testing.assert_array_equal(
        u.time.astype(int) // 60 % 60, np.resize(get("#1#minute"), len(u))
    )
    np.testing.assert_array_equal(u["percent_confidence"], get(quality))


@pytest.mark.parametrize(
    ("name", "count", "speed", "kind", "quality"),
    [  # EUMETSAT's second confidence is the one without a forecast, and NESDIS's first.
        (
            "amv2_87.bufr",
            915,
            23.01,
            {("CT056", 254), ("WV056", 254)},
            "#1#windSpeed" + 2 * "->percentConfidence",
        ),
        ("goes_87.bufr", 280, 5.19, {("SW257", 240)}, "#1#windSpeed->percentConfidence"),
    ],
)
def test_real_winds_are_as_eccodes_decodes_them(data, name, count, speed, kind, quality):
    path = data / "satellite" / name
    table = read_observations(path).observations
    messages = [(decoded(m.data), m.subsets) for m in bufr.split(next(containers.members(path)))]

    def get(key):
        return np.concatenate([np.resize(values(key), size) for values, size in messages])

    assert_winds(table, get, quality)
    assert len(table) == 2 * count
    assert np.hypot(table.value[::2], table.value[1::2]).mean() == pytest.approx(speed, abs=0.005)
    assert set(rows(table, "station", "report_type")) == kind
    pressure, method = get("#1#pressure"), get("satelliteDerivedWindComputationMethod")
    poor = (get(quality) < 85) | (get("#1#satelliteZenithAngle") > 68)
    poor |= (pressure < 12500) | (pressure > 95000) | (method > 3)
    poor |= (method == 3) & (pressure >= 40000)
    np.testing.assert_array_equal(table.mark[::2], np.where(poor, 13, 2))


@pytest.mark.parametrize("decoder", ["earth2bufr", "ecCodes", "dump"])
def test_the_current_template(read, decoder):
    values = winds(20)
    if decoder == "dump":
        data = b"".join(dump("NC005030", values, 20, Delayed=[1, 1]))
    else:  # Only ecCodes is given a template with the operator for quality information.
        bit_map = [222000, 101001, 31031, 1031, 1032, 33007] * (decoder == "ecCodes")
        data = wmo_bufr(5, [310077, *bit_map], values, 20, True, Delayed=[1, 2, 1, 1, 0, 1])
    result = read(data)
    assert_winds(result.observations, values.get, "#2#percentConfidence")
    assert set(rows(result.observations, "station", "report_type")) == {("IR270", 245)}
    assert result.messages.used == {"NC005030" if decoder == "dump" else "WMO satellite wind": 1}


def test_reports_that_are_not_compressed_may_differ_in_length(tmp_path):
    from firstguess_obsproc.readers.wmo_decoder import reports

    values = {"pressure": [3e4, 4e4, 5e4, 6e4, 7e4], "windSpeed": [1.0, 2.0]}
    template = [301011, 301012, 7004, 101000, 31001, 7004, 11002]
    first, second = reports(wmo_bufr(5, template, values, 2, Delayed=[2, 1]))
    assert first.each("pressure")[1]["pressure"].tolist() == [3e4, 4e4, 5e4]
    assert (second.first("pressure"), second.first("windSpeed")) == (6e4, 2)


def test_an_older_dump_and_its_marks(read):
    values = WIND | {
        "#1#centre": 160,
        "satelliteIdentifier": 257,
        "satelliteDerivedWindComputationMethod": [1, 2, 3, 5, 1, 1, 1],
        "satelliteZenithAngle": [30.0, 30.0, 30.0, 70.0, 30.0, 30.0, 30.0],
        "heightAssignmentMethod": [MISSING] * 4 + [14.0, 0.0, MISSING],  # SWQM
        "#1#windSpeed": [12.0] * 6 + [MISSING],
        "#2#windSpeed": 40.0,
        "#1#generatingApplication": 3,
        "#1#percentConfidence": 99,
        "#2#generatingApplication": 1,
        "#2#percentConfidence": [85.0, 84.0, MISSING, 90.0, 90.0, 10.0, 90.0],
    }
    result = read(b"".join(dump("NC005010", values, 7)) + prepbufr())
    table = result.observations
    u = table[(table.variable == 2) & (table.report_type > 230)]
    assert rows(u, "station", "report_type", "value", "percent_confidence", "mark") == [
        ("IR257", 245, 12, 85, 2),
        ("VI257", 251, 12, 84, 13),
        ("CT257", 246, 12, 99, 2),
        ("WV257", 247, 12, 90, 13),
        ("IR257", 245, 12, 90, 14),
        ("IR257", 245, 12, 10, 0),
    ]
    assert result.messages.dropped == {"winds without a speed or a direction": 1}
    assert result.messages.used == {"NC005010": 1, "ADPUPA": 1, "AIRCFT": 1}


@pytest.mark.parametrize(
    ("satellite", "method", "report_type"),
    [(70, 2, 243), (173, 1, 252), (174, 3, 250), (784, 5, 259), (3, 1, 244), (811, 1, 241)],
)
def test_report_types(read, satellite, method, report_type):
    values = {"satelliteIdentifier": satellite, "satelliteDerivedWindComputationMethod": method}
    table = read(wmo_bufr(5, [310014], WIND | values)).observations
    assert table.report_type.tolist() == [report_type] * 2


@pytest.mark.parametrize(
    ("satellite", "method", "sound", "unsound"),
    [
        (270, 1, [125, 399, 801, 950], [120, 400, 800, 960]),
        (173, 1, [490, 810], [500, 800]),
        (70, 1, [400, 810], [410, 800]),
        (70, 2, [700, 900], [690, 300]),
        (70, 3, [390], [400, 700]),
        (70, 5, [], [300, 390]),
        (270, 5, [300, 500], []),
        (784, 3, [600], [610]),
    ],
)
def test_nceps_layers(read, satellite, method, sound, unsound):
    values = {"satelliteIdentifier": satellite, "satelliteDerivedWindComputationMethod": method}
    values["#1#pressure"] = [100.0 * hpa for hpa in sound + unsound]
    table = read(wmo_bufr(5, [310014], WIND | values, len(sound + unsound), True)).observations
    assert table.mark[::2].tolist() == [2] * len(sound) + [13] * len(unsound)


@pytest.mark.parametrize(("satellite", "least"), [(270, 90), (173, 85), (224, 80)])
def test_the_second_indicator_counts_where_none_is_named(read, satellite, least):
    values = WIND | {"#1#satelliteIdentifier": satellite, "#1#percentConfidence": 99}
    values["#2#percentConfidence"] = [least - 1, least]
    table = read(b"".join(dump("NC005030", values, 2, Delayed=[1, 1]))).observations
    assert rows(table, "percent_confidence", "mark")[::2] == [(least - 1, 13), (least, 2)]


def test_an_old_dump_has_the_tracer_of_its_message_type(read):
    table = read(b"".join(dump("NC005002", WIND | {"satelliteIdentifier": 252}, 1))).observations
    assert rows(table, "station", "report_type") == [("VI252", 251)] * 2


def test_prepbufrs_winds_are_screened_by_their_indicator(read, monkeypatch):
    for name, descriptor in (("QIFN", "033198"), ("SAZA", "007024")):
        monkeypatch.setitem(ncep_bufr._ELEMENTS, name, ncep_bufr._Element(descriptor, "N", 0, 0, 8))
    number, sequence = ncep_bufr._SEQUENCES["SATWND"]
    monkeypatch.setitem(ncep_bufr._SEQUENCES, "SATWND", (number, f"{sequence} QIFN SAZA"))
    monkeypatch.setattr(ncep_bufr, "_REPORT", f"{sequence} QIFN SAZA")
    wind = level(300, 6, WEVN=[{"UOB": 30, "VOB": -5, "WQM": 2}])
    cases = ({"QIFN": 90, "SAZA": 40}, {"QIFN": 84}, {"QIFN": 90, "SAZA": 70}, {})
    table = read(prepbufr(SATWND=[report(253, wind, **case) for case in cases])).observations
    assert table.mark[::2].tolist() == [2, 13, 13, 2]
    np.testing.assert_array_equal(table["percent_confidence"][::2], [90, 84, 90, np.nan])


def test_text_padded_with_zeros_loses_and_repeats_nothing(read):
    old = dump("NC005010", WIND | {"#1#minute": [1, 2]}, 2)
    _, new = dump("NC005030", winds(2) | {"softwareVersionNumber": ["a", "b"]}, 2, Delayed=[1, 1])
    assert read(b"".join(old) + new).observations.report_type.tolist() == [241] * 4 + [245] * 4


def test_a_dump_is_read_only_for_its_own_cycle(read, tmp_path):
    data, hours = b"".join(dump("NC005030", winds(5), 5, Delayed=[1, 1])), timedelta(hours=3)
    assert len(read(data, (NOON - hours, NOON + hours)).observations) == 10
    assert not read(data, (NOON + hours, NOON + 3 * hours)).messages.used
    assert time_span(tmp_path / "obs") == (NOON - hours, NOON + hours - timedelta(seconds=1))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_of_winds_reads_back(read, tmp_path, suffix):
    table = read(b"".join(dump("NC005030", winds(5), 5, Delayed=[1, 1]))).observations
    write_table(tmp_path / f"table.{suffix}", table)
    assert_same(read_observations(tmp_path / f"table.{suffix}").observations, table)


def test_other_radiances_are_refused_by_name(read):
    with pytest.raises(InputError, match=r"only NC021041 \(an NCEP dump of other radiances\)"):
        read(b"".join(dump("NC021041", {"brightnessTemperature": [250.0, 251.0]}, 2)))
    with pytest.raises(InputError, match="only WMO radiances"):
        read(wmo_bufr(5, [310023], {}))


def test_the_limit_of_size(tmp_path, monkeypatch):
    (tmp_path / "obs").write_bytes(b"".join(dump("NC005030", winds(5), 5, Delayed=[1, 1])))
    monkeypatch.setattr(satellites, "MAX_VALUES", 9)
    monkeypatch.setattr(
        "firstguess_obsproc.readers.gathering.decode_in_parts",
        lambda _, __, ___, f, *a: [*f(tmp_path / "obs", *a)],
    )
    with pytest.raises(InputError, match="over the limit of 9 values"):
        read_observations(tmp_path / "obs")
