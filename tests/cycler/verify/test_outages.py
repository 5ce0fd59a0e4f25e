"""Feeds that die, dwindle, or only vary as they do."""

import json

import numpy as np
import pyarrow as pa
import pytest

from firstguess.store.layout import name_of
from firstguess.verify.outages import outage_warnings, take_census
from firstguess_obsproc.readers import read_observations
from support.runs import HOUR, START, cycle_time

PLACES = {"Europe": (51, 15), "Canada": (54, -105), "Pacific": (22, 175)}


def network(report_type, place, size, variables=("t",)):
    lat, lon = PLACES[place]
    row = {"report_type": report_type, "lat": float(lat), "lon": lon % 360.0, "fate": "used"}
    row["surface"] = report_type == 181
    return [
        row | {"station": f"{place}{n}", "variable": name}
        for n in range(round(size))
        for name in variables
    ]


def world(n, canada=1.0, barometers=True, soundings=1.0, satellites=1.0):
    """Soundings go up at 00 and 12 UTC, aircraft follow the sun, and every count has its noise."""
    size = np.random.default_rng(n).poisson
    return [
        *network(181, "Europe", size(600), ("t", "msl") if barometers else ("t",)),
        *network(181, "Canada", canada * size(200), ("t", "msl")),
        *network(120, "Canada", soundings * size(2 if n % 2 else 60)),
        *network(130, "Europe", size([10, 200, 300, 200][n % 4])),
        *network(130, "Canada", size([200, 10, 100, 300][n % 4])),
        *network(245, "Europe", size(400), ("u", "v")),
        *network(245, "Pacific", satellites * size(400), ("u", "v")),
    ]


def warnings_of(run, cycles, rows_of):
    """Only the last day's records are kept, as with `keep.days: 1`."""
    warnings = []
    for n in range(cycles):
        rows = rows_of(n)
        feedback = pa.Table.from_pylist(rows) if isinstance(rows, list) else rows
        census = take_census(feedback, run, cycle_time(n), 6 * HOUR, START)
        (folder := run / name_of(cycle_time(n))).mkdir()
        (folder / "cycle.json").write_text(json.dumps({"format": 1, "feeds": vars(census)}))
        (run / name_of(cycle_time(n - 5)) / "cycle.json").unlink(missing_ok=True)
        warnings.append("; ".join(outage_warnings(census)))
    return warnings


def test_networks_that_differ_by_the_hour_are_no_outage(tmp_path):
    assert not any(warnings_of(tmp_path, 60, world))


@pytest.mark.parametrize("first", [1, 3, 9])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"canada": 0}, "pressure and temperature from land stations in Canada: 0 sites"),
        ({"canada": 0.05}, "from land stations in Canada"),
        ({"barometers": False}, "of surface pressure from land stations in central Europe: 0"),
    ],
)
def test_an_outage_is_named_at_once_and_never_becomes_usual(tmp_path, first, fault, words):
    warnings = warnings_of(tmp_path, 42, lambda n: world(n, **fault if first <= n < 40 else {}))
    assert [n for n, text in enumerate(warnings) if text] == list(range(first, 40))
    assert all(words in text and ";" not in text for text in warnings[first:40])


def test_an_outage_of_soundings_lasts_through_the_hours_that_have_none(tmp_path):
    warnings = warnings_of(tmp_path, 12, lambda n: world(n, soundings=n not in (2, 3, 4, 5)))
    assert [n for n, text in enumerate(warnings) if "soundings in Canada" in text] == [2, 3, 4, 5]


def test_a_slow_decline_is_noticed(tmp_path):
    warnings = warnings_of(tmp_path, 60, lambda n: world(n, canada=0.98**n))
    assert not any(warnings[:30]) and all("in Canada" in text for text in warnings[50:])


def test_one_crowded_day_does_not_become_usual(tmp_path):
    assert not any(warnings_of(tmp_path, 16, lambda n: world(n, canada=5 if 4 <= n < 8 else 1)))


def test_a_satellite_is_missed_on_its_second_day(tmp_path):
    warnings = warnings_of(tmp_path, 14, lambda n: world(n, satellites=n < 8))
    assert not any(warnings[:12])
    assert all("wind from satellites in the North Pacific" in text for text in warnings[12:])


def test_the_networks_of_1989_are_sound_until_the_americas_fall_silent(tmp_path, data):
    """Their soundings vary eightfold with the hour, and a satellite misses the last cycle."""
    paths = sorted((data / "prepbufr").glob("prepqm89*.gz"))
    tables = [read_observations(path).observations.to_arrow() for path in paths]
    tables = [table.append_column("fate", pa.repeat("used", len(table))) for table in tables]
    lon = tables[1]["lon"].to_numpy() % 360
    tables.append(tables[1].filter((lon < 190) | (lon > 330)))
    *sound, last = warnings_of(tmp_path, 6, tables.__getitem__)
    assert sound == [""] * 5
    for network in ("land stations", "soundings"):
        assert f"from {network} in the eastern United States" in last
    assert "Europe" not in last
