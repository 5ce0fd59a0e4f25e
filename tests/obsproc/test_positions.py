"""Impossible positions and elevations, and copies of a report that differ in rounding."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from firstguess_obsproc import qc
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Fate
from firstguess_obsproc.readers import read_observations
from support.reports import rows

NOON, DAY = datetime(2018, 11, 20, 12, tzinfo=UTC), timedelta(days=1)
WINDOW = NOON - DAY, NOON + DAY


@pytest.fixture
def sample(data):
    return lambda name: read_observations(data.parent / "inputs" / "open" / name).observations


def fixes(lat, lon, minutes=60, **columns):
    """Temperatures of one ship, unless `columns` say otherwise."""
    lat, lon = np.broadcast_arrays(lat, lon)
    time = int(NOON.timestamp()) + 60 * minutes * np.arange(len(lat))
    usual = {"station": "WCX7445", "report_type": 180, "surface": True, "variable": Variable.T}
    usual |= {"time": time, "lat": lat, "lon": lon, "value": np.full(len(lat), 280), "error": 1}
    return Observations.of(**usual | columns)


def having(fate, table):
    return np.flatnonzero(qc.screen(table, WINDOW, 3, ()) == fate).tolist()


def test_a_buoy_at_null_and_a_ship_without_its_sign(sample):
    table = sample("impossible_positions.csv")
    assert having(Fate.POSITION, table) == [1, 4]
    assert having(Fate.USED, table) == [0, 2, 3, 5]


@pytest.mark.parametrize(
    ("lat", "lon", "wrong"),
    [
        ([30, -30, -30.1], 60, [0]),
        ([-30, -30.1, 30], 60, [2]),
        ([-30, 30, 30, -30, -30], 60, [1, 2]),
        ([50] * 6 + [52.5] + [50] * 6, 60, [6]),
        ([30, -30], 60, []),  # Nothing says which.
        ([0, 0, 0, 30], [0, 0, 0, 60], [0, 1, 2]),
        ([0, 0, 0], 0, []),  # A moored buoy is there.
        ([0.3, 0, -0.3], 0, []),
        (10, [359.8, 0.1, 0.4], []),
        ([10, 40] * 5, 60, []),  # two ships of one name
        ([10, 20, 30, 40, 50, 60], 60, []),
    ],
)
def test_a_ship_is_where_most_of_its_reports_are(lat, lon, wrong):
    assert having(Fate.POSITION, fixes(lat, lon)) == wrong


def test_the_order_of_the_rows_does_not_matter():
    table = fixes([-30, -30, 30, -30, -30], 60)[np.array([3, 2, 0, 4, 2, 1])]
    assert having(Fate.POSITION, table) == [1, 4]


@pytest.mark.parametrize(
    "columns", [{"station": "SHIP"}, {"station": ""}, {"report_type": 290}, {"report_type": 0}]
)
def test_a_name_of_many_places_has_no_track(columns):
    assert having(Fate.POSITION, fixes([-30, 30, -30], 60, **columns)) == []


def test_an_aircraft_is_faster():
    flight = {"report_type": 131, "surface": False, "pressure": 25_000}
    assert having(Fate.POSITION, fixes(45, [150, 163, 176, 189], **flight)) == []
    assert having(Fate.POSITION, fixes(45, [150, 16.3, 176, 189], **flight)) == [1]


def test_no_land_station_is_at_null():
    table = fixes([0, 0, 51.5], [0, 37, 0], report_type=181, station=["A", "B", "C"])
    assert having(Fate.POSITION, table) == [0]


def test_real_flights_with_a_lost_digit_and_a_lost_sign(data):
    for cycle, misplaced in (("06", ("ANZ6", 17.8)), ("12", ("CDN4", 196.2))):
        table = read_observations(data / "prepbufr" / f"prepqm890101{cycle}.gz").observations
        window = datetime(1989, 1, 1, tzinfo=UTC), datetime(1989, 1, 2, tzinfo=UTC)
        wrong = table[qc.screen(table, window, 3, ()) == Fate.POSITION]
        assert misplaced in {(name, round(lon, 1)) for name, lon in rows(wrong, "station", "lon")}
        assert len(wrong) < 30


def test_one_report_in_three_roundings(sample):
    assert having(Fate.DUPLICATE, sample("one_report_three_positions.csv")) == [1, 2]


@pytest.mark.parametrize(
    ("columns", "duplicates"),
    [
        ({}, [1]),
        ({"mark": [2, 1, 2]}, [0]),
        ({"station": "SHIP"}, []),
        ({"report_type": 245}, []),
        ({"report_type": 131, "surface": False, "pressure": 25_000}, []),
        ({"report_type": 120, "surface": False, "pressure": [25_000, 25_002, 25_000]}, [1]),
    ],
)
def test_only_a_named_platform_has_copies_nearby(columns, duplicates):
    table = fixes([50, 50.04, 50.4], [359.96, 0, 0], minutes=0, **columns)
    assert having(Fate.DUPLICATE, table) == duplicates


def kept_pressures(table):
    table = table[np.isin(table.variable, (Variable.PS, Variable.MSL))]
    return rows(table[~qc.second_pressures(table)], "station", "variable")


def test_a_barometer_that_is_not_at_the_height_of_its_ship(sample):
    table = sample("ship_barometer_at_height_zero.bufr")
    assert kept_pressures(table) == [("TESTA", "msl"), ("TESTB", "ps")]


def test_real_ships_likewise(data):
    table = read_observations(data / "prepbufr" / "gdas.t12z.sfcshp.prepbufr").observations
    table = table[~qc.from_stations(table, ["C6WW4", "WTDO"])]  # which report twice
    lost = table[qc.second_pressures(table) & (table.variable == Variable.PS)]
    assert len(lost) == 14 and set(lost.station.to_pylist()) == {"SANF1", "VNSZ"}


@pytest.mark.parametrize(
    ("elevation", "ps", "kept"),
    [
        (1000, 89_875, "ps"),  # the standard atmosphere's
        (1000, 87_500, "ps"),  # at -40 C
        (-390, 106_100, "ps"),
        (3281, 89_875, "msl"),  # in feet
        (0, 89_875, "msl"),
        (300, 101_325, "msl"),
    ],
)
def test_the_two_pressures_must_fit_the_elevation(elevation, ps, kept):
    pressures = {"variable": [Variable.PS, Variable.MSL], "value": [ps, 101_325]}
    table = fixes([50, 50.01], 8, minutes=0, report_type=181, elevation=elevation, **pressures)
    assert kept_pressures(table) == [("WCX7445", kept)]
