"""Files that were once misread, and that no code of this project encoded."""

from datetime import UTC, datetime, timedelta

import pytest

from firstguess_obsproc import qc
from firstguess_obsproc.readers import read_observations, time_span, touches
from support.reports import rows

NOON, REACH = datetime(2018, 11, 20, 12, tzinfo=UTC), timedelta(hours=3)
WINDOW = NOON - REACH, NOON + REACH

USED = {
    "synop_original_then_correction": ("t", [("06660", 275.15)]),
    "synop_header_later_than_report": ("t", [("06610", 276.15), ("06660", 275.15)]),
    "synop_edition4_two_digit_header_year": ("t msl", [("06660", 275.15), ("06660", 101500)]),
    "buoys_region_and_number": ("msl", [("41082", 101800), ("62082", 100400)]),
    "synop_wigos_identifiers_only": ("t", [("0-705-0-1931", 279.15), ("0-756-0-1931", 275.15)]),
    "synop_short_names_only": ("t", [("Q101", 275.15), ("Q202", 276.15)]),
}


@pytest.mark.parametrize("name", USED)
def test_what_the_noon_cycle_uses(data, name):
    path, (variables, expected) = data.parent / "inputs" / f"{name}.bufr", USED[name]
    assert touches(time_span(path), WINDOW)
    table = read_observations(path, WINDOW).observations
    used = rows(
        table[qc.screen(table, WINDOW, 3, ()) == qc.Fate.USED], "variable", "station", "value"
    )
    assert sorted(row[1:] for row in used if row[0] in variables.split()) == expected


def test_a_profiler_of_components(data):
    table = read_observations(data.parent / "inputs" / "wind_profiler_309021.bufr").observations
    assert rows(table, "pressure", "variable", "value") == [
        (84556, "u", -12),
        (84556, "v", 0),
        (50506.8, "u", 0),
        (50506.8, "v", 15),
    ]
