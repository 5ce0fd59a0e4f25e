"""Which simulated departures are taken for a broken feed, and which for weather."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from firstguess.observing.groups import LONGEST_HOLD, Compared, History, check_groups
from firstguess.observing.names import name_region
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Fate
from support.atmosphere import NOON, reports
from support.errors import scattered

PLACES = scattered(6000)
BAROMETERS = reports(Variable.MSL, 1e5, surface=True, report_type=181, **PLACES)
NATIONS = {
    "United States": (28, 48, 240, 285),
    "China": (22, 45, 100, 125),
    "Australia": (-38, -14, 115, 153),
    "Europe": (38, 60, -8, 28),
}


def inside(table, nation):
    south, north, west, east = NATIONS[nation]
    return (table.lat > south) & (table.lat < north) & ((table.lon - west) % 360 < east - west)


def km_from(table, lat, lon):
    return np.linalg.norm(cartesian(table.lat, table.lon) - cartesian(lat, lon), axis=-1)


def weather(table, random):
    """A smooth field of unit variance, from waves of some thousands of kilometres."""
    waves, phases = random.normal(0, 1 / 600, (3, 100)), random.uniform(0, 7, 100)
    return np.cos(cartesian(table.lat, table.lon) @ waves + phases).sum(1) / 50**0.5


class Feed:
    """Checks a table's reports every six hours. Its values are the background's."""

    def __init__(self, error=100.0, spread=100.0):
        self.history, self.time, self.sizes = History(), NOON, (error, spread)
        self.random = np.random.default_rng(0)

    def sound(self, table):
        noise = self.random.normal(size=len(table)), weather(table, self.random)
        return table.value + np.dot(self.sizes, noise)

    def check(self, table, values, file=0, paths=(), cold=False, learned=True):
        departures = replace(table, value=(values - table.value).astype(np.float32))
        columns = (np.broadcast_to(x, len(table)) for x in (*self.sizes, file))
        compared = Compared(departures, values.astype(np.float32), *columns, paths)
        verdict = check_groups(compared, self.history, self.time, cold, learned)
        self.history = History.from_memory(verdict.history.to_memory())
        self.time += timedelta(hours=6)
        return verdict

    def shifted(self, offset, table=BAROMETERS, **keys):
        return self.check(table, self.sound(table) + offset, **keys)


def assert_held(verdict, spoiled, *words, fate=Fate.GROUP):
    held = verdict.fate == fate
    assert held[spoiled].mean() > 0.93 and held[~spoiled].sum() <= 0.1 * spoiled.sum()
    [entry] = verdict.entries
    assert all(word in entry["warning"] for word in words), entry["warning"]
    return entry


@pytest.mark.parametrize("nation", NATIONS)
@pytest.mark.parametrize("offset", [600, -2000])
def test_a_nation_s_barometers_are_held_out_and_named(nation, offset):
    spoiled = inside(BAROMETERS, nation)
    verdict = Feed().shifted(offset * spoiled)
    entry = assert_held(verdict, spoiled, nation, "pressure", "land stations", "hPa too")
    assert entry["offset"] == pytest.approx(offset, abs=120)


def test_warm_thermometers_are_held_out_in_every_network_that_has_them():
    aloft = reports(Variable.T, 250, report_type=120, **scattered(3000, 1))
    ground = reports(Variable.T, 280, surface=True, report_type=181, **PLACES)
    flights = reports(Variable.T, 220, report_type=131, **scattered(3000, 2))
    table = Observations.concatenate([aloft, ground, flights])
    spoiled = inside(table, "China") & (table.report_type != 131)
    verdict = Feed(1.0, 1.0).shifted(10 * spoiled, table)
    assert_held(verdict, spoiled, "temperature", "soundings", "land stations", "K too high")


@pytest.mark.parametrize(("upper", "held"), [(-9, True), (2, False)])
def test_cold_soundings_under_a_warm_tropopause_are_weather(upper, held):
    places = {name: column.repeat(4) for name, column in scattered(3000, 1).items()}
    pressure = np.tile([85_000, 70_000, 50_000, 20_000], 3000)
    table = reports(Variable.T, 250, report_type=120, pressure=pressure, **places)
    offset = np.where(pressure < 30_000, upper, -9) * inside(table, "China")
    assert bool(Feed(1.0, 1.0).shifted(offset, table).entries) == held


@pytest.mark.parametrize(("factor", "words"), [(-1, "reversed"), (1.944, "times")])
def test_winds_that_are_reversed_or_in_knots_are_held_out(factor, words):
    places = {name: column.repeat(2) for name, column in PLACES.items()}
    table = reports([Variable.U, Variable.V] * 6000, [20, 5] * 6000, report_type=220, **places)
    feed, spoiled = Feed(2.5, 2.0), inside(table, "Europe")
    verdict = feed.check(table, feed.sound(table) * np.where(spoiled, factor, 1))
    entry = assert_held(verdict, spoiled, "wind", "Europe", words)
    assert entry["factor"] == pytest.approx(factor, abs=0.2)


@pytest.mark.parametrize("degrees", [0.2, 3, 25])
@pytest.mark.parametrize("learned", [False, True])
def test_a_private_network_is_told_from_the_sound_stations_among_it(degrees, learned):
    lat, lon = np.random.default_rng(0).uniform(-degrees, degrees, (2, 200))
    names = [f"P{n}" for n in range(200)]
    columns = {"surface": True, "report_type": 181, "station": names}
    private = reports(Variable.MSL, 1e5, lat=48 + lat, lon=30 + lon, **columns)
    table = Observations.concatenate([BAROMETERS, private])
    spoiled = np.arange(len(table)) >= len(BAROMETERS) + 3  # The first three are official.
    keys = {"file": spoiled.astype(int), "paths": ["gts.bufr", "ours.csv"], "learned": learned}
    assert_held(Feed().shifted(600 * spoiled, table, **keys), spoiled, "(file ours.csv)")


@pytest.mark.parametrize("radius", [200, 400, 800, 1200])
@pytest.mark.parametrize("depth", [600, 1500, 4000])
@pytest.mark.parametrize("stations", [600, 6000])
def test_a_storm_that_the_background_missed_is_never_held_out(radius, depth, stations):
    table = BAROMETERS[np.arange(stations)]
    low = depth * np.exp(-0.5 * (km_from(table, 50, 330) / radius) ** 2)
    assert not Feed().shifted(-low, table).fate.any()


def test_nor_is_one_that_only_a_convoy_saw():
    lat, lon = np.random.default_rng(0).uniform(-2, 2, (2, 30))
    ships = reports(Variable.MSL, 1e5, surface=True, report_type=180, lat=50 + lat, lon=330 + lon)
    table = Observations.concatenate([BAROMETERS[km_from(BAROMETERS, 50, 330) > 1200], ships])
    low = 2500 * np.exp(-0.5 * (km_from(table, 50, 330) / 450) ** 2)
    keys = {"file": (table.report_type == 180).astype(int), "paths": ["land", "ships"]}
    assert not Feed().shifted(-low, table, **keys).fate.any()


def test_a_background_that_is_wrong_everywhere_accuses_reports_only_if_it_was_known_to_be_good():
    wrong, feed = 1000 * weather(BAROMETERS, np.random.default_rng(1)), Feed()
    assert not Feed().shifted(wrong, cold=True).fate.any()
    assert not Feed().shifted(wrong, learned=False).fate.any()
    assert not feed.shifted(0).fate.any()
    assert_held(feed.shifted(wrong), np.ones(len(wrong), bool), "much of the world", "positions")


@pytest.mark.parametrize("west", [0, 190])
def test_the_first_reports_after_a_gap_are_used(west):
    feed, lost = Feed(), BAROMETERS.lon >= west
    feed.shifted(0)
    for _ in range(8):
        feed.shifted(0, BAROMETERS[~lost])
    far = np.minimum(BAROMETERS.lon - west, 360 - BAROMETERS.lon).clip(0, 20) / 20
    drift = 700 * weather(BAROMETERS, np.random.default_rng(1)) * far
    assert not feed.shifted(drift).fate.any()


def test_a_group_is_held_on_less_proof_and_used_as_soon_as_it_agrees():
    feed, spoiled = Feed(), inside(BAROMETERS, "China")
    assert not Feed().shifted(280 * spoiled).fate.any()
    first = assert_held(feed.shifted(500 * spoiled), spoiled)
    feed.shifted(0, BAROMETERS[~spoiled])
    later = feed.shifted(400 * spoiled)
    assert later.entries[0]["since"] == first["since"]
    assert not feed.shifted(0).fate.any()


def test_no_region_is_locked_out_for_good():
    feed, spoiled = Feed(), inside(BAROMETERS, "China")
    held = [bool(feed.shifted(800 * spoiled).entries) for _ in range(LONGEST_HOLD // 6 + 3)]
    assert held == [True] * (LONGEST_HOLD // 6) + [False] * 3
    # The background has taken the fault by now, so the mended feed seems to have one.
    assert not feed.shifted(-800 * spoiled).entries


@pytest.mark.parametrize("lag", [1, 4])
def test_old_values_under_new_times_are_found(lag):
    feed, spoiled = Feed(), inside(BAROMETERS, "Europe")
    old = feed.sound(BAROMETERS)
    feed.check(BAROMETERS, old)
    for _ in range(lag - 1):
        feed.shifted(0)
    verdict = feed.check(BAROMETERS, np.where(spoiled, old, feed.sound(BAROMETERS)))
    assert_held(verdict, spoiled, "Europe", "new times", fate=Fate.REPEATED)


def test_one_repeated_sounding_is_enough_but_rounding_and_calms_are_not():
    levels = np.linspace(2e4, 9e4, 12)
    sounding = reports(Variable.T, 250, pressure=levels, station="R", report_type=120)
    calms = reports(Variable.U, 0, surface=True, **scattered(300))
    screens = reports(Variable.T, 300, surface=True, **PLACES)
    table, feed = Observations.concatenate([sounding, calms, screens]), Feed(0.7, 0.5)
    for _ in range(6):
        values = np.r_[250 + levels / 1e5, calms.value, np.rint(feed.sound(screens))]
        verdict = feed.check(table, values)
    assert np.flatnonzero(verdict.fate).tolist() == list(range(12)) and not verdict.entries


@pytest.mark.parametrize(
    ("lat", "lon", "name"),
    [
        ([39.9, 31.2], [116.4, 121.5], "China"),
        ([51.5, 52.5], [359.9, 13.4], "western Europe and central Europe"),
        ([61, 49, 34, 41, 19], [210, 237, 242, 286, 261], "North America"),
        ([-33.9], [-209], "Australia"),
    ],
)
def test_cities_are_in_the_regions_that_an_atlas_gives(lat, lon, name):
    assert name_region(np.array(lat), np.array(lon)) == name


def test_a_calm_night_over_a_nation_is_weather():
    places = {name: column.repeat(2) for name, column in PLACES.items()}
    table = reports([Variable.U, Variable.V] * 6000, 8, surface=True, **places)
    feed = Feed(1.0, 1.0)
    values = feed.sound(table) * np.where(inside(table, "Europe"), 0.1, 1)
    assert not feed.check(table, values).fate.any()
