from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firstguess_obsproc import superobs
from firstguess_obsproc.buddies import check_departures
from firstguess_obsproc.grid import Grid, cartesian
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.qc import Fate, screen, second_pressures
from firstguess_obsproc.usage import Usage, usage_of
from support import buddies
from support.atmosphere import NOON, reports

HOUR = timedelta(hours=1)
WINDOW = NOON - 3 * HOUR, NOON + 3 * HOUR


def fates(table, reject=()):
    return [Fate(code) for code in screen(table, WINDOW, 3, reject)]


@pytest.mark.parametrize(
    ("change", "fate"),
    [
        ({}, Fate.USED),
        ({"time": WINDOW[0]}, Fate.USED),
        ({"time": WINDOW[1]}, Fate.WINDOW),
        ({"mark": 13}, Fate.MARK),
        ({"mark": 9}, Fate.MARK),
        ({"mark": 9, "surface": True}, Fate.USED),
        ({"value": 372.85}, Fate.RANGE),
        ({"value": 174.15, "pressure": 25_000}, Fate.RANGE),
        ({"value": 178, "pressure": 9_000}, Fate.USED),
        ({"value": np.nan}, Fate.RANGE),
        ({"lat": 91}, Fate.RANGE),
        ({"pressure": np.nan}, Fate.RANGE),
        ({"error": 0}, Fate.RANGE),
        ({"station": "kjfk"}, Fate.LISTED),
    ],
)
def test_each_screening_check_gives_its_own_reason(change, fate):
    assert fates(reports(Variable.T, **{"value": 250} | change), {"KJFK"}) == [fate]


def test_of_duplicates_the_best_marked_is_kept():
    table = reports(Variable.T, 250, station="A", mark=[2, 1, 2, 2], pressure=[5e4] * 3 + [4e4])
    assert fates(table) == [Fate.DUPLICATE, Fate.USED, Fate.DUPLICATE, Fate.USED]


def test_a_wind_stands_or_falls_whole():
    table = reports([Variable.U, Variable.V] * 2, [5, 300, 5, 5], lat=[1, 1, 2, 2])
    assert fates(table) == [Fate.RANGE, Fate.RANGE, Fate.USED, Fate.USED]


def judged(departure, spread, **columns):
    """Heights on a line of stations 110 km apart, with an error of 10 m."""
    columns = {"lat": 30 + np.arange(len(departure))} | columns
    table = reports(Variable.GH, departure, error=10, **columns)
    layer = np.zeros(len(table), int)
    return list(check_departures(table, np.full(len(table), float(spread)), layer, 5, 4)[0])


def test_the_background_check_scales_with_the_expected_departure():
    assert judged([200], spread=20) == [Fate.BACKGROUND]
    assert judged([200], spread=150) == [Fate.USED]


def test_buddies_condemn_only_the_odd_one_that_a_cold_background_accepts():
    departure = [200] * 4 + [-100] + [200] * 4
    assert judged(departure, spread=150) == [Fate.USED] * 4 + [Fate.BUDDY] + [Fate.USED] * 4


def test_buddies_save_reports_that_agree_against_a_wrong_background():
    assert judged([200] * 9, spread=20) == [Fate.USED] * 9


def test_a_flight_cannot_vouch_for_its_own_broken_thermometer():
    """Each of its reports has another name. The last report is a sound one beside the track."""
    table = reports(Variable.T, [-45] * 9 + [4], error=1.5, lat=[*range(30, 39), 34.2])
    fate, distance = check_departures(table, np.full(10, 2.0), np.zeros(10, int), 5, 4)
    assert list(fate) == [Fate.BACKGROUND] * 9 + [Fate.USED]
    assert distance[-1] == pytest.approx(4 / np.hypot(1.5, 2), rel=1e-3)  # as if it stood alone


def test_a_cold_start_may_be_further_out_than_buddies_could_vouch_for():
    assert judged([700] * 9, spread=200) == [Fate.USED] * 9
    assert judged([700] * 9, spread=20) == [Fate.BACKGROUND] * 9
    assert judged([700], spread=20) == [Fate.BACKGROUND]


def test_a_station_is_not_its_own_buddy():
    assert judged([200] * 9, spread=20, station="A") == [Fate.BACKGROUND] * 9


@pytest.mark.parametrize("name", ["", "SHIP", "ship", "MASKSTID"])
def test_anonymous_ships_are_buddies_of_each_other(name):
    assert judged([200] * 9, spread=20, station=name) == [Fate.USED] * 9


def test_what_ncep_only_monitors():
    variables = [Variable.Q, Variable.Q, Variable.PS, *[Variable.U] * 4]
    table = reports(variables, 0, report_type=[130, 131, 132, 240, 241, 251, 256])
    assert set(usage_of(table, [], [], [])) == {Usage.MONITOR}
    table = reports([Variable.T, Variable.Q, Variable.Q], 0, report_type=[131, 132, 133])
    assert set(usage_of(table, [], [], [])) == {Usage.USE}


def test_sound_reports_are_hardly_ever_rejected():
    random = np.random.default_rng(0)
    lat, lon = random.uniform(30, 60, (2, 600))
    apart = np.linalg.norm(cartesian(lat, lon)[:, None] - cartesian(lat, lon), axis=-1) / 450
    covariance = 30**2 * (1 + apart) * np.exp(-apart) + 10**2 * np.eye(600)
    departure = np.linalg.cholesky(covariance) @ random.standard_normal(600)
    departure[:10] += 150
    found = np.array(judged(departure, spread=30, lat=lat, lon=lon))
    assert (found[:10] != Fate.USED).all()
    assert (found[10:] != Fate.USED).sum() <= 1


@pytest.mark.parametrize(("count", "stations"), [(1, 1), (7, 7), (30, 2), (400, 6), (400, 300)])
def test_the_compiled_buddy_check_is_the_plain_one(count, stations):
    random = np.random.default_rng(count)
    lat, lon = random.normal(40, 12, count), random.normal(100, 15, count)
    departure = 40 * np.sin(lat / 5) + 12 * random.standard_t(2, count) + 30
    station, error = random.integers(stations, size=count), random.uniform(5, 15, count)
    table = reports(
        Variable.GH, departure, error=error, lat=lat, lon=lon, station=station.astype(str)
    )
    spread, layer = random.uniform(5, 30, count), random.integers(2, size=count)
    distance = check_departures(table, spread, layer, 5, 3, threads=2)[1]
    for rows in (layer == 0, layer == 1):
        plain = buddies.distances(table[rows], spread[rows], length_km=450, limit=3)
        np.testing.assert_allclose(distance[rows], plain, rtol=1e-9)
    assert distance.any()


def test_duplicates_are_found_whatever_the_sign_of_zero():
    table = reports(Variable.T, 250, station="A", lat=[0.0, -0.0])
    assert fates(table) == [Fate.USED, Fate.DUPLICATE]


def test_a_barometer_gives_one_pressure():
    variables = [Variable.PS, Variable.MSL, Variable.PS, Variable.MSL, Variable.MSL]
    table = reports(variables, 1e5, station=list("AABBC"), error=[100, 100, 400, 100, 100])
    assert list(second_pressures(table)) == [False, True, True, False, False]


def test_report_types_are_used_monitored_or_ignored_as_told():
    variables = [Variable.U, Variable.V, Variable.T, Variable.Q, Variable.U]
    table = reports(variables, 0, report_type=[224, 224, 134, 134, 220])
    use, monitor, ignore = Usage
    assert list(usage_of(table, [], [], [])) == [monitor, monitor, use, monitor, use]
    assert list(usage_of(table, ["224:u", "134:q"], ["220"], ["134"])) == [
        use,
        use,
        ignore,
        use,
        monitor,
    ]


def averaged(table):
    return superobs.average(table, superobs.boxes(table, Grid.regular(2.5), [300, 500]))[0]


@pytest.mark.parametrize("count", [1, 2, 1000])
def test_a_superob_has_the_error_of_a_mean_of_correlated_reports(count):
    covariance = 4 * (superobs.SHARED_ERROR + (1 - superobs.SHARED_ERROR) * np.eye(count))
    result = averaged(reports(Variable.T, np.zeros(count), error=2))
    assert result.error == pytest.approx([np.sqrt(covariance.mean())])


def test_a_superob_lies_between_reports_across_greenwich():
    result = averaged(reports(Variable.T, [1, 3], lon=[359.5, 0.7]))
    assert (result.lon, result.value) == (pytest.approx([0.1], abs=1e-4), [2])


@pytest.mark.parametrize("lat", [0, 45, -55])
def test_a_superob_at_the_ground_never_averages_across_a_grid_point(lat):
    """Interpolation is linear on each side of a peak, so only there is a mean exact."""
    offsets = np.random.default_rng(0).uniform(-1.2, 1.2, (2, 200))

    def peak(table):
        return np.abs(table.lat - lat) + 2 * np.abs(table.lon - 10)

    table = reports(Variable.MSL, np.zeros(200), lat=lat + offsets[0], lon=10 + offsets[1])
    result = averaged(replace(table, value=peak(table), surface=np.ones(200, bool)))
    assert len(result) == 4
    np.testing.assert_allclose(result.value, peak(result), atol=0.02)


def test_variables_layers_and_the_surface_are_never_mixed():
    table = Observations.concatenate(
        [
            reports([Variable.T, Variable.U], 0),
            reports(Variable.T, 0, pressure=31_000),
            reports(Variable.T, 0, surface=True),
            reports(Variable.PS, 0, surface=True, elevation=[10, 2000]),
        ]
    )
    assert len(averaged(table)) == len(table)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 300), st.floats(-90, 90))
def test_superobs_stay_within_their_reports_in_any_order(seed, count, centre):
    random = np.random.default_rng(seed)
    table = reports(
        Variable.T,
        random.normal(size=count),
        lat=random.normal(centre, 2, count).clip(-90, 90),
        lon=random.normal(0, 3, count) % 360,
        pressure=random.uniform(25_000, 55_000, count),
        error=random.uniform(0.5, 3, count),
    )
    box = superobs.boxes(table, Grid.regular(2.5), [300, 500])
    result = averaged(table)
    for index, number in enumerate(np.unique(box)):
        own = table[box == number]
        assert own.value.min() - 1e-6 <= result.value[index] <= own.value.max() + 1e-6
        assert 0.999 * np.sum(own.error**-2.0) ** -0.5 <= result.error[index] <= own.error.max()
        away = cartesian(own.lat, own.lon) - cartesian(result.lat[index], result.lon[index])
        assert np.linalg.norm(away, axis=1).max() < 500
    shuffled = averaged(table[random.permutation(count)])
    np.testing.assert_allclose(shuffled.value, result.value, atol=1e-6)
