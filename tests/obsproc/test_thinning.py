import numpy as np
import pytest

from firstguess_obsproc import types
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.types import in_situ
from firstguess_obsproc.types.occultation import BENDING_ANGLE, REFRACTIVITY
from support.reports import rows

NOON = np.datetime64("2018-11-20T12")


def winds(lat, lon=10, pressure=5e4, quality=90, report_type=245, station=""):
    given = np.broadcast_arrays(np.atleast_1d(lat), lon, pressure, quality, report_type)
    names = ("lat", "lon", "pressure", "percent_confidence", "report_type")
    columns = {name: np.repeat(column, 2) for name, column in zip(names, given, strict=True)}
    number = np.arange(2 * len(given[0]))
    return Observations.of(
        time=NOON, variable=2 + number % 2, value=number // 2, error=1, station=station, **columns
    )


def kept(table, unsound=(), withheld=()):
    sound, apart = ~np.isin(table.value, unsound), np.isin(table.value, withheld)
    return table[types.type_of(table.variable[0]).thin(table, sound, apart, ())]


def test_the_best_sound_wind_of_each_box_stays_whole():
    table = winds(
        [1, 1.1, 1.2, 1.3, 1, 5], pressure=[5e4] * 4 + [3e4] * 2, quality=[85, 95, 99, 90, 20, 80]
    )
    assert kept(table, unsound=[2, 4]).value.tolist() == [1, 1, 4, 4, 5, 5]
    assert kept(table, unsound=[2, 4], withheld=[1]).value[::2].tolist() == [1, 3, 4, 5]


def test_boxes_are_200_km_wide_everywhere_and_order_does_not_matter():
    random, count = np.random.default_rng(0), 200_000
    lat, lon = np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)
    chosen, backward = kept(winds(lat, lon)), kept(winds(lat[::-1], lon[::-1]))
    bands = np.histogram(np.sin(np.radians(chosen.lat[::2])), 4, (-1, 1))[0]
    np.testing.assert_allclose(bands, 5.1e8 / 200**2 / 4, rtol=0.04)
    assert np.isin(chosen.lon, backward.lon).mean() > 0.999


@pytest.mark.parametrize(("name", "quality"), [("C0001", np.nan), ("C0001", 99), ("IR270", np.nan)])
def test_a_dump_displaces_the_copies_in_prepbufr_even_of_winds_that_it_rejects(name, quality):
    copies = winds([1, 20, 40], quality=quality, station=name)
    table = kept(Observations.concatenate([winds([1, 20], station="IR270"), copies]), unsound=[1])
    assert rows(table, "station", "lat", "percent_confidence")[::2] == [
        ("IR270", 1, 90),
        ("IR270", 20, 90),
    ]
    assert len(kept(copies)) == 6


def test_other_winds_stay_and_unrated_ones_unless_they_are_many(monkeypatch):
    table = winds([1] * 4, quality=np.nan, report_type=[220, 220, 245, 245])
    assert len(kept(table)) == 8
    monkeypatch.setattr(in_situ, "MOST_UNRATED", 1)
    assert kept(table).value[::2].tolist() == [0, 1, 2]


def test_an_occultation_keeps_one_variable_and_one_value_a_layer():
    def profile(station, variable):
        height = np.r_[5100:7000:200, 21_000:23_000:200]  # and some above the state
        place = {"time": NOON, "lat": 0, "lon": 0, "occultation_height": height}
        return Observations.of(station=station, variable=variable, value=height, error=1, **place)

    angle, local = BENDING_ANGLE, REFRACTIVITY
    table = Observations.concatenate(
        [profile("A", angle), profile("A", local), profile("B", local)]
    )
    assert rows(kept(table, unsound=[6500]), "station", "variable", "value") == [
        ("A", "bending_angle", 5500),
        ("A", "bending_angle", 6300),
        ("B", "refractivity", 5500),
        ("B", "refractivity", 6300),
    ]
