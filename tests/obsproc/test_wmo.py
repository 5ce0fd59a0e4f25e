from datetime import UTC, datetime, timedelta

import eccodes
import numpy as np
import pytest

from firstguess_obsproc import qc
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import bufr, containers, read_observations, time_span
from firstguess_obsproc.writers.table import write_table
from support.reports import prepbufr, rows, wmo_bufr

NOON = datetime(2018, 11, 20, 12, tzinfo=UTC)
PLACE = {"latitude": 60.5, "longitude": -8.25}
SYNOP = [301090, 302031, 302032, 11001, 11002]


def synops(compressed=False, category=0):
    missing = eccodes.CODES_MISSING_DOUBLE
    values = {name: [value] * 2 for name, value in PLACE.items()} | {
        "blockNumber": [1, 1],
        "stationNumber": [1, 28],
        "heightOfBarometerAboveMeanSeaLevel": [10.0, 250.0],
        "nonCoordinatePressure": [100000.0, missing],
        "pressureReducedToMeanSeaLevel": [100120.0, 99000.0],
        "airTemperature": [300.0, 270.5],
        "dewpointTemperature": [293.15, missing],
        "windDirection": [270, 0],
        "windSpeed": [5.0, 2.0],
    }
    return wmo_bufr(category, SYNOP, values, 2, compressed)


@pytest.mark.parametrize("compressed", [False, True])
def test_synops(read, compressed):
    decoded = read(synops(compressed))
    table = decoded.observations
    assert rows(table, "station", "report_type", "variable", "elevation") == [
        *[("01001", 181, name, 10) for name in ("t", "q")],
        *[("01001", 281, name, 10) for name in ("u", "v")],
        *[("01001", 181, name, 10) for name in ("ps", "msl")],
        *[("01028", 181, name, 250) for name in ("t", "msl")],
    ]
    expected = [300, 0.01468, 5, 0, 100000, 100120, 270.5, 99000]
    np.testing.assert_allclose(table.value, expected, rtol=1e-6, atol=2e-5)
    assert set(rows(table, "time", "lat", "lon", "surface")) == {(NOON, 60.5, 351.75, True)}
    assert decoded.messages.dropped == {"winds of variable direction": 1}


def test_a_ship(read):
    values = PLACE | {"shipOrMobileLandStationIdentifier": "WCX7445", "airTemperature": 282.0}
    values |= {"nonCoordinatePressure": 101300.0, "pressureReducedToMeanSeaLevel": 101540.0}
    table = read(wmo_bufr(1, [301093, 302001, 12101], values)).observations
    assert rows(table, "station", "report_type", "variable", "value", "elevation") == [
        ("WCX7445", 180, "t", 282, 0),
        ("WCX7445", 180, "msl", 101540, 0),
    ]


def test_a_sounding_drifts(read):
    values = {"blockNumber": 89, "stationNumber": 9, "latitude": -90.0, "longitude": 0.0}
    levels = {
        "timePeriod": (0, 600),
        "extendedVerticalSoundingSignificance": (1 << 17, 1 << 16),
        "pressure": (68000.0, 50000.0),
        "nonCoordinateGeopotentialHeight": (2835, 5000),
        "latitudeDisplacement": (0.0, 0.25),
        "longitudeDisplacement": (0.0, -30.0),
        "airTemperature": (240.0, 230.0),
    }
    values |= {f"#{k + 1}#{name}": pair[k] for name, pair in levels.items() for k in (0, 1)}
    table = read(wmo_bufr(2, [309052], values, ExtendedDelayed=[2], Delayed=[1])).observations
    later = NOON + timedelta(minutes=10)
    assert rows(table, "time", "lat", "lon", "pressure", "surface", "variable", "value") == [
        (NOON, -90, 0, 68000, True, "t", 240),
        (NOON, -90, 0, 68000, True, "ps", 68000),
        (later, -89.75, 330, 50000, False, "t", 230),
        (later, -89.75, 330, 50000, False, "gh", 5000),
    ]
    assert set(rows(table, "station", "report_type")) == {("89009", 120)}


@pytest.mark.parametrize("compressed", [False, True])
def test_a_flight_level_is_a_pressure(read, compressed):
    values = {name: [value] * 2 for name, value in PLACE.items()} | {
        "aircraftRegistrationNumberOrOtherIdentification": ["EU6349", "EU3684"],
        "flightLevel": [10363, 16180],
        "airTemperature": [220.0, 210.0],
    }
    table = read(wmo_bufr(4, [311005], values, 2, compressed)).observations
    assert rows(table, "station", "report_type", "variable") == [
        ("EU6349", 131, "t"),
        ("EU3684", 131, "t"),
    ]
    np.testing.assert_allclose(table.pressure, [25000, 10000], rtol=2e-4)


def test_a_feed_of_bulletins_with_messages_of_no_use(read):
    unknown = synops().replace(bytes([0xC1, 90]), bytes([0xFC, 250]), 1)  # 3-01-090 to 3-60-250
    messages = (synops(), synops(category=21), unknown)
    feed = b"".join(
        b"\1\r\r\n001\r\r\nISMD01 EDZW 201200\r\r\n" + m + b"\r\r\n\3" for m in messages
    )
    counts = read(feed + prepbufr()).messages
    assert counts.used == {"WMO land": 1, "ADPUPA": 1, "AIRCFT": 1}
    assert counts.skipped == {"WMO category 21": 1, "WMO undecodable": 1}
    with pytest.raises(InputError, match="cannot be decoded"):
        read(unknown)
    with pytest.raises(InputError, match="only WMO category 21"):
        read(messages[1])


def test_a_window_includes_its_start_and_not_its_end(read, tmp_path):
    hours = timedelta(hours=6)
    assert len(read(synops(), (NOON, NOON + hours)).observations) == 8
    assert len(read(synops(), (NOON - hours, NOON)).observations) == 0
    first, last = time_span(tmp_path / "obs")
    assert first <= NOON <= last


def synop(values=(), template=(), **header):
    usual = PLACE | {"blockNumber": 6, "stationNumber": 660, "airTemperature": 275.0}
    return wmo_bufr(0, [*template, *SYNOP], usual | dict(values), header=header)


def used(table, *columns):
    fate = qc.screen(table, (NOON, NOON + timedelta(hours=1)), 3, ())
    assert set(fate) <= {qc.Fate.USED, qc.Fate.DUPLICATE}
    return sorted(rows(table[fate == qc.Fate.USED], *columns))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (1, 3, 2, 0)])
def test_the_last_correction_replaces_the_whole_report(read, tmp_path, order):
    messages = [
        synop({"airTemperature": 278.0, "pressureReducedToMeanSeaLevel": 91500.0}),
        synop({"airTemperature": 277.0}, updateSequenceNumber=1),
        synop({"latitude": 61.5}, updateSequenceNumber=2),
        synop({"stationNumber": 610}),
    ]
    table = Observations.concatenate([read(messages[k]).observations for k in order])
    expected = [("06610", 60.5, 275), ("06660", 61.5, 275)]
    assert used(table, "station", "lat", "value") == expected
    write_table(tmp_path / "table.csv", table)
    table = read_observations(tmp_path / "table.csv").observations
    assert used(table, "station", "lat", "value") == expected


def test_a_correction_spares_other_parts_of_a_sounding_and_other_anonymous_ships():
    place = {"time": np.datetime64("2018-11-20T12"), "lon": 0, "variable": 0, "error": 1}
    place |= {"value": [250, 251, 252], "update_number": [0, 0, 1]}
    sounding = {"station": "06610", "report_type": 120, "lat": 9, "pressure": [5e4, 4e4, 5e4]}
    ships = {"station": "SHIP", "report_type": 180, "lat": [1, 2, 1], "surface": True}
    for reports in (sounding, ships, ships | {"station": "Ship"}):
        assert used(Observations.of(**place, **reports), "value") == [(251,), (252,)]


@pytest.mark.parametrize(
    ("header", "year"),
    [
        ({"typicalHour": 16}, 2018),
        ({"typicalYear": 1999}, 2018),
        ({"typicalYear": 18}, 2018),
        ({"typicalMonth": 0}, 2018),
        ({"typicalYear": 18}, 18),
    ],
)
def test_a_reports_own_time_decides(read, tmp_path, header, year):
    data, hour = synop({"#1#year": year}, **header), timedelta(hours=1)
    for _ in range(2):  # The second time, the message's span is known.
        assert rows(read(data, (NOON, NOON + hour)).observations, "time") == [(NOON,)]
        assert not read(data, (NOON + 4 * hour, NOON + 5 * hour)).messages.used
        assert time_span(tmp_path / "obs") == (NOON, NOON)


WIGOS = {"wigosIdentifierSeries": 0, "wigosIssueNumber": 0, "wigosLocalIdentifierCharacter": "1931"}
BUOY = [1003, 1020, 1005]


def buoy(region, area, number):
    return {"regionNumber": region, "wmoRegionSubArea": area, "buoyOrPlatformIdentifier": number}


@pytest.mark.parametrize(
    ("template", "values", "station"),
    [
        (BUOY, buoy(6, 2, 82), "62082"),
        (BUOY, buoy(0, 1, 5), "71005"),
        (BUOY, buoy(4, 1, 1582), "4101582"),
        (BUOY, buoy(6, 2, 62082), "62082"),
        (BUOY, {"buoyOrPlatformIdentifier": 62082}, "62082"),
        ([301150], WIGOS | {"wigosIssuerOfIdentifier": 756}, "0-756-0-1931"),
        ([301150], WIGOS | {"wigosIssuerOfIdentifier": 20000}, "1931"),
        ([1018, 1102], {"shortStationName": "Q101", "nationalStationNumber": 7}, "Q101"),
        ([1101, 1102], {"stateIdentifier": 616, "nationalStationNumber": 7}, "616-7"),
        ([], {"stationOrSiteName": "Hoher Berg"}, "Hoher Berg"),
        ([], {}, ""),
    ],
)
def test_identifiers(read, template, values, station):
    nameless = dict.fromkeys(("blockNumber", "stationNumber"), eccodes.CODES_MISSING_LONG)
    assert rows(read(synop(nameless | values, template)).observations, "station") == [(station,)]


def test_a_wind_profiler(read):
    values = {"#1#latitude": 52.0, "#1#longitude": 14.0, "height": [1500, 5500]}
    values |= {"u": [-12.0, 0.0], "v": [0.0, 15.0], "qualityInformation": [0, 1, 1, 0]}
    table = read(wmo_bufr(2, [309021], values, Delayed=[2])).observations
    assert rows(table, "report_type", "lat", "pressure", "value", "mark") == [
        (223, 52, 84556, -12, 2),
        (223, 52, 84556, 0, 2),
        (223, 52, 50506.8, 0, 13),
        (223, 52, 50506.8, 15, 13),
    ]


def test_a_profiler_of_speeds_and_directions_above_a_barometer(read):
    template = [301011, 301012, 301021, 7001, 7004, 103002, 7006, 11001, 11002]
    values = PLACE | {
        "heightOfStation": 500,
        "pressure": 95000.0,
        "heightAboveStation": [1000, 5000],
    }
    table = read(
        wmo_bufr(2, template, values | {"windDirection": [90, 270], "windSpeed": [3.0, 9.0]})
    )
    assert rows(table.observations, "pressure", "value")[::2] == [(84556, -3), (50506.8, 9)]


def test_a_real_profiler(data):
    table = read_observations(data.parent / "inputs" / "wind_profiler_noaa.bufr").observations
    assert len(table) == 44
    assert rows(table, "time", "station", "pressure", "value")[:2] == [
        (datetime(2012, 10, 31, tzinfo=UTC), "74533", 79258.6, value) for value in (-0.6, 0.1)
    ]


def test_a_dump_is_refused_as_one(data):
    with pytest.raises(InputError, match=r"an NCEP dump of soundings .*prepbufr"):
        read_observations(data.parent / "inputs" / "ncep_dump_soundings.bufr_d")


def test_values_that_are_not_kept_are_counted(read):
    nothing = {"airTemperature": eccodes.CODES_MISSING_DOUBLE}
    reports = ({"windSpeed": 3.0}, nothing | {"relativeHumidity": 50}, nothing)
    assert read(b"".join(map(synop, reports))).messages.dropped == {
        "winds without a speed or a direction": 1,
        "humidities without a usable temperature or dewpoint": 1,
        "reports with none of the variables": 1,
    }


@pytest.mark.parametrize(
    ("name", "count", "key"),
    [
        ("obs_3day", 80, "airTemperatureAt2M"),
        ("perf_synop", 80, "airTemperatureAt2M"),
        ("temp", 12, "airTemperature"),
        ("perf_aircraft", 80, "airTemperature"),
    ],
)
def test_real_reports_give_every_temperature_that_eccodes_lists(data, read, name, count, key):
    messages = bufr.split(next(containers.members(data / "wmo" / f"{name}.bufr")))
    chosen = [bytes(message.data) for message in messages[:: len(messages) // count]]
    expected = []
    for message in chosen:
        handle = eccodes.codes_new_from_message(message)
        eccodes.codes_set(handle, "unpack", 1)
        if eccodes.codes_is_defined(handle, key):
            lat = eccodes.codes_get(handle, "latitude")
            expected += [(lat, t) for t in eccodes.codes_get_array(handle, key) if t > 0]
        eccodes.codes_release(handle)
    table = read(b"".join(chosen)).observations
    assert len(expected) > 20
    np.testing.assert_allclose(np.c_[table.lat, table.value][table.variable == 0], expected, 1e-6)
