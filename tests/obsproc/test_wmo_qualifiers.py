"""An element is read by its descriptor, within its replication and under its qualifiers."""

from datetime import UTC, datetime
from itertools import permutations

import numpy as np
import pytest

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import read_observations
from support.reports import assert_reports, rows, wmo_bufr
from support.satellites import MISSING

NOON = datetime(2018, 11, 20, 12, tzinfo=UTC)
HEADING, PLACE = [301011, 301012, 301021], {"#1#latitude": 50.0, "#1#longitude": 9.0}
HEIGHT = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
# Six messages of one template go to the fast decoder, and one to ecCodes.
either_decoder = pytest.mark.parametrize("copies", [1, 6])


@pytest.fixture
def sample(data):
    return lambda name: read_observations(data.parent / "inputs" / "open" / f"{name}.bufr")


def report(template, values, category=0, **options):
    return wmo_bufr(category, [*HEADING, *template], PLACE | values, **options)


def test_an_aircraft_profile(sample):
    t, u = (286.2, 282.3, 278.4, 274.5, 270.6, 266.7), (4, 6, 8, 10, 12, 14)
    table = sample("aircraft_profile_311009").observations
    expected = [(48 + k / 50, {"t": t[k], "u": u[k], "v": 0}) for k in range(6)]
    assert_reports(table, "lat", expected)
    pressures = (97773, 90970, 84556, 78513, 72825, 67475)
    np.testing.assert_allclose(table.pressure[::3], pressures, atol=1)


@either_decoder
@pytest.mark.parametrize(
    ("replication", "order"),
    [
        *(([103000, 31001], order) for order in permutations((7010, 301021, 12101))),
        ([103002], (7010, 301021, 12101)),
        ([103002], (301021, 7010, 12101)),
    ],
)
def test_a_level_is_one_turn_of_its_replication(read, copies, replication, order):
    values = {"latitude": [50.0, 51.0, 52.0], "longitude": [9.0] * 3}
    values |= {"flightLevel": [1500, 5500], "airTemperature": [280.0, 255.0]}
    turns = {"Delayed": [2]} if 31001 in replication else {}
    table = read(copies * report([*replication, *order], values, 4, **turns)).observations
    assert rows(table, "lat", "pressure", "value") == copies * [
        (51, 84556, 280),
        (52, 50506.8, 255),
    ]


def test_a_replication_inside_a_level_does_not_part_it(read):
    values = {"flightLevel": 1500, "airTemperature": 280.0}
    table = read(report([7010, 101000, 31001, 11075, 12101], values, 4, Delayed=[2])).observations
    assert rows(table, "pressure", "value") == [(84556, 280)]


def test_metars(sample):
    air = {"t": 278.15, "q": 4.26e-3, "v": 0}
    table = sample("metar_307051").observations
    expected = [("XAAA", air | {"u": 10}), ("XBBB", air | {"u": 10.3})]
    assert_reports(table[table.variable < 4], "station", expected)
    # The formula of the US Weather Service, in hPa and m.
    ps = 100 * (1018**0.190284 - 1013.25**0.190284 * 0.0065 / 288 * 450) ** (1 / 0.190284)
    assert rows(table[table.variable > 4], "report_type", "variable") == [(187, "ps")] * 2
    np.testing.assert_allclose(table.value[table.variable > 4], ps, atol=5)


@either_decoder
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("descriptor", "speed", "u"), [(11083, 36, 10), (11084, 20, 10.2889)])
def test_a_speed_is_in_its_descriptors_unit(read, copies, compressed, descriptor, speed, u):
    values = {"windDirection": 270, "#1#windSpeed": speed}
    message = report([11001, descriptor, 11002], values, compressed=compressed)
    assert rows(read(copies * message).observations, "value")[::2] == copies * [(u,)]


def test_an_airports_forecast_does_not_stand_in_for_its_wind(read):
    trend = "changeQualifierOfATrendTypeForecastOrAnAerodromeForecast"
    values = {HEIGHT: 10.0, trend: 1, "#2#windDirection": 270, "#2#windSpeed": 20.0}
    decoded = read(report([7032, 11001, 11002, 8016, 11001, 11002], values))
    assert not len(decoded.observations)


def test_thermometers_at_other_heights(sample):
    decoded = sample("thermometers_not_at_2m")
    assert rows(decoded.observations, "station", "value") == [("99104", 274.15)]
    assert decoded.messages.dropped["values of sensors at other heights"] == 2


@either_decoder
@pytest.mark.parametrize(
    ("category", "heights", "speeds", "taken"),
    [
        (0, [100.0, 10.0], [9.0, 4.0], [4]),
        (0, [2.0, 10.0], [2.0, 4.0], [4]),
        (0, [10.0, 20.0], [MISSING, 5.0], [5]),
        (0, [10.0, 200.0], [MISSING, 9.0], []),
        (0, [MISSING, MISSING], [3.0, 4.0], [3]),
        (1, [90.0, 120.0], [9.0, 11.0], [9]),
    ],
)
def test_the_usual_anemometer_is_taken(read, copies, category, heights, speeds, taken):
    values = {HEIGHT: heights, "windDirection": [270, 270], "windSpeed": speeds}
    table = read(copies * report([103002, 7032, 11001, 11002], values, category)).observations
    assert table.value[::2].tolist() == copies * taken


def test_a_months_means_are_no_report(sample):
    decoded = sample("climat_beside_synop")
    assert rows(decoded.observations, "station", "value") == [("99101", 270.15)]
    assert decoded.messages.as_dict() == {
        "used": {"WMO land": 1},
        "skipped": {"WMO means and extremes": 1},
        "dropped": {},
    }


@either_decoder
@pytest.mark.parametrize(("category", "template"), [(0, 307073), (1, 308013), (2, 309054)])
def test_nor_are_those_of_a_station_a_ship_or_a_balloon(read, copies, category, template):
    values = PLACE | {"#1#firstOrderStatistics": 4, "#1#airTemperature": 280.0}
    values |= {"#1#pressure": 5e4} if category == 2 else {}
    decoded = read(copies * wmo_bufr(category, [template], values))
    assert not len(decoded.observations)
    assert decoded.messages.skipped == {"WMO means and extremes": copies}


@pytest.mark.parametrize(
    ("template", "qualifiers", "kept"),
    [
        ([4025, 8023], {"timePeriod": -10, "firstOrderStatistics": 4}, True),
        ([4025, 8023], {"timePeriod": -10, "firstOrderStatistics": 10}, False),
        ([4024, 8023], {"timePeriod": -24, "firstOrderStatistics": 4}, False),
        ([4024, 8023], {"timePeriod": -24}, True),
        ([8021, 4025], {"timePeriod": -10, "timeSignificance": 2}, True),
        ([8021, 4024], {"timePeriod": -24, "timeSignificance": 2}, False),
        ([8021], {"timeSignificance": 4}, False),
    ],
)
def test_only_a_short_mean_stands_for_the_moment(read, template, qualifiers, kept):
    values = qualifiers | {"airTemperature": 280.0}
    assert len(read(report([*template, 12101], values)).observations) == kept


def test_a_drifters_old_fix(sample):
    table = sample("drifter_with_an_old_fix").observations
    assert rows(table, "time", "lat", "variable", "value") == [(NOON, 45, "msl", 100900)]


@either_decoder
def test_the_time_of_a_fix_after_that_of_the_report(read, copies):
    values = {"timeSignificance": 26, "#2#hour": 7, "airTemperature": 280.0}
    table = read(copies * report([8021, 301011, 301012, 12101], values, 1)).observations
    assert rows(table, "time") == copies * [(NOON,)]


def doubted(table):
    return " ".join(name for name, mark in rows(table, "variable", "mark") if mark > 3)


def test_what_a_station_and_an_aircraft_flag(sample):
    table = sample("flagged_by_the_producer").observations
    assert rows(table, "variable", "mark") == 2 * [("t", 13), ("u", 2), ("v", 2)]


@pytest.mark.parametrize(("bit", "names"), [(1, ""), (2, "msl"), (3, "u v"), (4, "t q"), (6, "q")])
def test_the_flags_of_an_automatic_station(read, bit, names):
    values = {"pressureReducedToMeanSeaLevel": 1e5, "airTemperature": 280.0, "relativeHumidity": 50}
    values |= {"windDirection": 90, "windSpeed": 3.0, "qualityInformationAwsData": 1 << 30 - bit}
    table = read(report([10051, 12101, 13003, 11001, 11002, 33005], values)).observations
    assert len(table) == 5 and doubted(table) == names


@either_decoder
@pytest.mark.parametrize(
    ("significance", "bits", "sound", "bad"),
    [(1, 1, 0, 1), (2, 2, 1, 2), (2, 2, 0, 3), (5, 8, 7, 3), (6, 4, 2, 4), (7, 7, 90, 10)],
)
@pytest.mark.parametrize(("flagged", "names"), [("windSpeed", "u v"), ("flightLevel", "t u v")])
def test_associated_fields(read, copies, significance, bits, sound, bad, flagged, names):
    def message(flags):
        values = {"flightLevel": 3000, "airTemperature": 270.0, "windDirection": 9, "windSpeed": 5}
        values |= {f"{name}->associatedField": flags.get(name, sound) for name in values}
        values["flightLevel->associatedField->associatedFieldSignificance"] = significance
        return report([204000 + bits, 31021, 7010, 12101, 11001, 11002, 204000], values, 4)

    table = read(copies * message({}) + message({flagged: bad})).observations
    assert len(table) == 3 * copies + 3 and doubted(table) == names


@either_decoder
def test_a_verdict_on_the_following_value_is_on_no_other(read, copies):
    values = {"qualityControlIndicationOfFollowingValue": [3, 3], "airTemperature": 280.0}
    values["pressureReducedToMeanSeaLevel"] = 1e5
    table = read(copies * report([33020, 22043, 12101, 33020, 10051], values, 1)).observations
    assert doubted(table).split() == copies * ["msl"]


def test_a_short_bulletin(sample, caplog):
    table = sample("feed_with_one_short_bulletin").observations
    assert rows(table, "station", "value") == [("99110", 278.15), ("99112", 280.15)]
    assert "skipped 1 message that is damaged" in caplog.text


DAMAGE = {
    "cut": lambda message: message[:-30],
    "no beginning": lambda message: message[20:],
    "no end": lambda message: message[:-1] + b"8",
    "too long": lambda message: message[:4] + b"\x7f" + message[5:],
    "no edition": lambda message: message[:7] + b"\x09" + message[8:],
}


def feed(*messages):
    return b"".join(b"\1\r\r\nISMD01 EDZW 201200\r\r\n" + m + b"\r\r\n\3" for m in messages)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("place", [0, 1])
def test_a_damaged_bulletin_costs_only_itself(read, damage, place):
    messages = [wmo_bufr(0, [307080], PLACE | {"#1#airTemperature": t}) for t in (270, 271, 272)]
    messages[place] = DAMAGE[damage](messages[place])
    decoded = read(feed(*messages))
    assert decoded.observations.value.tolist() == [271 - place, 272]
    assert decoded.messages.skipped == {"WMO undecodable": 1}


def test_a_feed_needs_a_sound_message_and_a_whole_last_one(read):
    message = report([12101], {"airTemperature": 280.0})
    with pytest.raises(IncompleteError):
        read(feed(message[:-30], message) + message[:-30])
    with pytest.raises(InputError, match="damaged BUFR at byte"):
        read(feed(DAMAGE["no end"](message)))
