import csv
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import read_observations, tables, time_span
from firstguess_obsproc.writers.table import write_table
from support.reports import assert_same, rows

NOON = datetime(2018, 11, 20, 12, tzinfo=UTC)
CLEAN = """\
time,station,lat,lon,pressure,variable,value
2018-11-20T12:00Z,Zürich,47.378,-8.5,,ps,101325
2018-11-20T12:00Z,01001,70.9,8.25,50000,v,-2.5
2018-11-20T12:00Z,NA,70.9,8.25,50000,t,250.125
2018-11-20T12:00Z,01001,70.9,8.25,50000,u,12.5
"""
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
HEADINGS, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "obs").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_observations(tmp_path / "obs")

    return read


def test_a_row_for_each_value(read, tmp_path):
    table = read(CLEAN).observations
    assert rows(
        table, "station", "report_type", "lon", "surface", "variable", "value", "error"
    ) == [
        ("Zürich", 181, 351.5, True, "ps", 101325, 110),
        ("01001", 220, 8.25, False, "u", 12.5, 2.1),
        ("01001", 220, 8.25, False, "v", -2.5, 2.1),
        ("NA", 120, 8.25, False, "t", 250.125, 0.8),
    ]
    assert time_span(tmp_path / "obs") == (NOON, NOON)
    assert not len(read_observations(tmp_path / "obs", (NOON - timedelta(1), NOON)).observations)


SAVED_AS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac, no last line end": CLEAN.strip().replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "decimal commas": CONTINENTAL,
    "thousands": CLEAN.replace("101325", '"101,325"').replace("50000", "50 000.0"),
    "continental thousands": CONTINENTAL.replace("101325", "101.325").replace("50000", "50.000,0"),
    "capitals": HEADINGS.upper() + "\n" + BODY.replace(",ps,", ",PS,"),
    "longer names": CLEAN.replace("lat,lon,pressure", "Latitude,Longitude (°E),Pressure [Pa]"),
    "title": "BUFR stations by time, lat, lon\n\nsep=,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", ",\n\n,,,,,,\n# checked\n"),
    "joined": CLEAN.replace("101325\n", f"101325\n\ufeff{HEADINGS}\n"),
    "missing": CLEAN.replace(",,", ",N/A,") + "2018-11-20T12:00Z,X,1,1,,t,-999\n",
    "minus sign": CLEAN.replace(",-", ",\u2212"),
    **{
        spelling: CLEAN.replace("2018-11-20T12:00Z", spelling)
        for spelling in (
            "2018112012",
            "20.11.2018 12:00",
            "11/20/2018 12:00 PM",
            "20/11/2018 12:00",
        )
    },
    "date and time": CLEAN.replace("time", "date,time").replace("T12:00Z", ",13:00+01:00"),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_csv_as_people_save_it_reads_like_a_clean_one(read, way):
    assert_same(read(SAVED_AS[way]).observations, read(CLEAN).observations)


def test_one_date_settles_the_order_of_the_others(read):
    text = "time,lat,lon,t\n01/02/2018 06:00,0,0,280\n13/02/2018 06:00,0,0,280\n"
    assert read(text).observations.time[0] == np.datetime64("2018-02-01T06")


def test_a_column_for_each_variable_in_stated_units(read):
    decoded = read(
        "time,lat,lon,Temperature (°F),Dewpoint (deg C),ps (hPa),"
        "Wind speed (kt),Wind direction (°),rain\n"
        "2018112012,0,0,77,20,1000,10,90,3\n"
    )
    assert rows(decoded.observations, "variable") == [("t",), ("q",), ("u",), ("v",), ("ps",)]
    expected = [298.15, 0.01468, -5.14444, 0, 100000]
    np.testing.assert_allclose(decoded.observations.value, expected, rtol=1e-6, atol=2e-5)
    assert decoded.observations.surface.all()
    assert decoded.messages.skipped == {"CSV column 'rain'": 1}


def test_a_column_of_units_applies_to_values_and_errors(read):
    text = "time,lat,lon,pressure,variable,value,error,units\n2018112012,0,0,9e4,t2m,50,1.8,F\n"
    assert rows(read(text).observations, "value", "error", "surface") == [(283.15, 1, True)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lon,", "x,", "has no column lon"),
        ("station", "latitude", "both mean lat"),
        ("250.125", "-23", "line 4: t is -23.*not in SI units.*units with C"),
        ("50000", "500", r"line 3: pressure is 500.*pressure \(hPa\)"),
        ("pressure", "pressure (psi)", "pressure cannot be in 'psi'"),
        ("time", "time (CET)", "time cannot be in 'cet'"),
        ("47.378", "147.378", "line 2: lat is 147.378"),
        ("12.5", "fast", "line 5: value 'fast' is not a number"),
        ("12.5", "12,5", "line 5: 8 cells under 7 headings"),
        ("12.5", '"12,5"', "line 2: the mark in '47.378' could be decimal"),
        (",NA,", ',"NA,', "line 4: .*quote"),
        (",t,", ",rain,", "line 4: no variable is called 'rain'"),
        ("2018-11-20T12:00Z", "01/02/2018 12:00", "line 2: .*day or the month first"),
        ("2018-11-20T12:00Z", "58442.5", "line 2: '58442.5' is not a time"),
        ("2018-11-20T12:00Z", "", r"no usable value \(4 values without a time\)"),
    ],
)
def test_what_cannot_be_read_for_certain_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize("text", [HEADINGS + "\n", CLEAN[:-10]])
def test_a_csv_still_being_written(read, text):
    with pytest.raises(IncompleteError):
        read(text)


STATIONS = ["=1+1", "+A", "-1", "@B", "'=C", "'D", 'a,"b"', "01001", "NA", "Zürich", ""]


def example():
    size, random = len(STATIONS), np.random.default_rng(0)
    return Observations.of(
        time=np.datetime64("1948-01-01T00:00:01") + 10**8 * np.arange(size),
        station=STATIONS,
        report_type=[0, *[120] * (size - 1)],
        lat=random.uniform(-90, 90, size),
        lon=random.uniform(0, 360, size),
        pressure=[np.nan, *random.uniform(1e4, 1e5, size - 1)],
        surface=np.arange(size) < 2,
        variable=0,
        value=random.uniform(200, 300, size),
        error=random.uniform(1e-9, 1, size),
        mark=np.arange(size),
    )


@pytest.mark.parametrize("name", ["out.csv", "out.PARQUET"])
def test_a_written_table_reads_back_the_same(tmp_path, name):
    write_table(tmp_path / name, example())
    assert_same(read_observations(tmp_path / name).observations, example())


def test_no_station_becomes_a_formula(tmp_path):
    write_table(tmp_path / "out.csv", example())
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        stations = [row["station"] for row in csv.DictReader(file)]
    assert stations == ["'=1+1", "'+A", "'-1", "'@B", "''=C", *STATIONS[5:]]


def test_parquet_with_the_types_that_pandas_gives(tmp_path, monkeypatch):
    path = tmp_path / "obs"
    columns = {
        "Time": pa.array([NOON, None], pa.timestamp("ns", "Europe/Berlin")),
        "station": pa.array(["A", "B"]).dictionary_encode(),
        "lat": [1, 2],
        "lon": pa.array(["3.5", "4"], pa.large_string()),
        "t": [280.0, 281.0],
        "notes": [[1], []],
    }
    pq.write_table(pa.table(columns), path)
    assert rows(read_observations(path).observations, "time", "station", "lon") == [
        (NOON, "A", 3.5)
    ]
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(IncompleteError):
        read_observations(path)
    pq.write_table(pa.table({"lat": pa.nulls(tables.MAX_ROWS + 1)}), path)
    with pytest.raises(InputError, match="obs: over the limit"):
        read_observations(path)


def test_a_station_loses_the_nuls_that_pad_it(read):
    table = read(b"time,station,lat,lon,t\n2018112012,ROOF\0\0,47,8,275\n").observations
    assert table.station.to_pylist() == ["ROOF"]
