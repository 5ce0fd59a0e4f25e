from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers import read_observations, time_span
from firstguess_obsproc.writers.ncep_bufr import report_messages, table_messages
from firstguess_obsproc.writers.prepbufr import write_prepbufr
from support.reports import CYCLE, level, prepbufr, report, rows, temperature

WARM = [temperature(300.15)]


@pytest.fixture
def read(tmp_path):
    def read(data=None, **reports):
        (tmp_path / "obs").write_bytes(data or prepbufr(**reports))
        return read_observations(tmp_path / "obs")

    return read


def test_reports_need_their_embedded_tables(read):
    found = rows(read().observations, "station", "report_type", "pressure", "variable", "value")
    assert found == [
        ("72469", 120, 50000, "t", 250.15),
        ("72469", 230, 25000, "u", 30),
        ("72469", 230, 25000, "v", -5),
    ]
    with pytest.raises(InputError, match="tables are missing"):
        read(prepbufr().removeprefix(table_messages()))
    with pytest.raises(IncompleteError, match="no reports"):
        read(table_messages())


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([(303.15, 3, 8), (300.15, 1)], ("t", 300.15, 1)),
        ([(303.15, 8, 8), (300.15, 2, 6), (299.15, 2)], ("t", 300.15, 2)),
        ([(303.15, 13, 10), (303.15, 2, 8), (300.15, 2)], ("t", 300.15, 13)),
        ([(303.15, 1, 8, 3), (303.15, 2)], ("tv", 303.15, 1)),
        ([(303.15, 2, 8)], ("tv", 303.15, 2)),
        ([(301.15, 1, 5), (300.15, 2)], ("t", 301.15, 1)),
    ],
)
def test_virtual_temperature_is_never_taken_for_sensible(read, events, expected):
    stack = [temperature(*event) for event in events]
    decoded = read(ADPUPA=[report(120, level(850, TEVN=stack))])
    assert rows(decoded.observations, "variable", "value", "mark") == [expected]


def test_the_tables_say_which_program_makes_temperatures_virtual(read):
    stack = [temperature(303.15, program=21), temperature(300.15)]
    data = prepbufr(ADPUPA=[report(120, level(850, TEVN=stack))])
    renamed = data.replace(b"360004DRP1BIT ", b"363021VIRTMP  ")
    assert rows(read(data).observations, "value") == [(303.15,)]
    assert rows(read(renamed).observations, "value") == [(300.15,)]


def test_the_newest_event_decides(read):
    events = [{"UOB": 11, "VOB": 2, "WQM": 13}, {"UOB": 10, "VOB": 1, "WQM": 2}]
    decoded = read(ADPUPA=[report(220, level(500, WEVN=events))])
    assert rows(decoded.observations, "value", "mark") == [(11, 13), (2, 13)]


@pytest.mark.parametrize(
    ("own", "of_pressure", "expected"),
    [(1, 3, 1), (1, 14, 14), (9, 2, 9), (9, 8, 8), (8, 9, 8), (13, 15, 13), (None, None, 2)],
)
def test_a_bad_pressure_spoils_its_level(read, own, of_pressure, expected):
    reports = [report(120, level(500, 1, of_pressure, TEVN=[temperature(250, own)]))]
    assert read(ADPUPA=reports).observations.mark.tolist() == [expected]


@pytest.mark.parametrize(("of_height", "expected"), [(2, 1), (9, 1), (None, 1), (14, 14)])
def test_a_bad_station_height_spoils_its_pressure(read, of_height, expected):
    ground = level(840, 0, 1, ZEVN=[{"ZOB": 1611, "ZQM": of_height}])
    table = read(ADPSFC=[report(181, ground)]).observations
    assert rows(table, "variable", "mark") == [("ps", expected)]


def test_a_ground_wind_is_found_however_far_it_lies_from_its_mass_report(read):
    wind = report(220, level(848, 3, WEVN=[{"UOB": 1, "VOB": 2, "WQM": 2}]))
    mass, other = report(120, level(848, 0)), report(120, level(500, TEVN=WARM))
    data = prepbufr(ADPUPA=[mass]) + 1500 * report_messages("ADPUPA", [other], CYCLE)
    data += report_messages("ADPUPA", [wind], CYCLE)
    data += report_messages("ADPUPA", [wind], CYCLE + timedelta(hours=6))
    table = read(data).observations
    assert table.surface[table.variable == Variable.U].tolist() == [True, False]


def test_coordinates_are_not_measurements_and_every_message_is_counted(read):
    def height(metres):
        return [{"ZOB": metres, "ZQM": 2}]

    wind = [{"UOB": 1, "VOB": 2, "WQM": 2}]
    decoded = read(
        ADPUPA=[
            report(120, level(848, 0, ZEVN=height(1611)), level(500, ZEVN=height(5700))),
            report(220, level(848, 3, WEVN=wind), level(800, 4, WEVN=wind, ZEVN=height(2000))),
        ],
        AIRCAR=[report(133, level(250, 6, TEVN=[temperature(220.15)], ZEVN=height(10363)))],
        ADPSFC=[report(183, level(840, 0), PMO=1015.4), report(281, level(840, 6, WEVN=wind))],
        SATEMP=[report(164, level(500, TEVN=WARM))],
    )
    assert rows(decoded.observations, "report_type", "variable", "value", "surface") == [
        (120, "ps", 84800, True),
        (120, "gh", 5700, False),
        *[(220, "u", 1, True), (220, "v", 2, True), (220, "u", 1, False), (220, "v", 2, False)],
        (133, "t", 220.15, False),
        (183, "msl", 101540, True),
        *[(281, "u", 1, True), (281, "v", 2, True)],
    ]
    assert decoded.observations.elevation[0] == 1611
    assert decoded.messages.as_dict() == {
        "used": {"ADPSFC": 1, "ADPUPA": 1, "AIRCAR": 1},
        "skipped": {"SATEMP": 1},
        "dropped": {},
    }


def test_missing_values_are_counted_and_never_become_data(read):
    decoded = read(
        AIRCFT=[
            report(None, level(250, 6, TEVN=[{"TQM": 2}])),
            report(130, level(250, 6, TEVN=WARM)),
            report(130, level(None, 6, TEVN=WARM)),
            report(130, level(250, 6, TEVN=WARM), YOB=None),
            report(130, level(250, 6, TEVN=WARM), DHR=None),
            report(230, level(250, 6, WEVN=[{"UOB": 3}])),
            report(230),
        ]
    )
    assert rows(decoded.observations, "report_type", "value") == [(130, 300.15)]
    assert decoded.messages.dropped == {
        "reports without a report type": 1,
        "values aloft without a pressure": 1,
        "values without a position": 1,
        "values without a time": 1,
        "wind components without the other": 1,
    }


@pytest.mark.parametrize("depths", [(1, 1, 1), (0, 2, 1), (2, 0, 0), (3, 3, 3)])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (0, 2, 1), (2, 1, 3)])
def test_values_stay_with_their_reports_and_levels(read, sizes, depths):
    """Lists of one entry each take a short cut, which lists of one on average must not."""
    reports, expected = [], []
    for number, size in enumerate(sizes):
        levels = []
        for _ in range(size):
            k = len(levels) + sum(sizes[:number])
            stack = [temperature(250.15 + k + 10 * age) for age in range(depths[k % 3])]
            levels.append(level(900 - k, TEVN=stack, TOE=1 + k))
            expected += [(f"S{number}", number, 90000 - 100 * k, 250.15 + k, 1 + k)] * bool(stack)
        reports.append(report(130, *levels, SID=f"S{number}", YOB=number))
    table = read(AIRCFT=reports).observations
    assert rows(table, "station", "lat", "pressure", "value", "error") == expected


def test_each_message_has_its_own_cycle(read):
    cycles = [CYCLE, CYCLE + timedelta(hours=6), CYCLE]
    reports = [report(120, level(500, TEVN=WARM), level(400, TEVN=WARM))]
    messages = (report_messages("ADPUPA", reports, cycle) for cycle in cycles)
    decoded = read(table_messages() + b"".join(messages))
    assert rows(decoded.observations, "time") == [(cycle,) for cycle in cycles for _ in range(2)]
    assert decoded.messages.used == {"ADPUPA": 3}


def test_a_balloon_drifts(read):
    drifted = level(100, TEVN=WARM, XDR=-1.5, YDR=40.5, HRDR=0.25)
    decoded = read(ADPUPA=[report(120, level(800, TEVN=WARM), drifted, DHR=-0.5)])
    assert rows(decoded.observations, "time", "lat", "lon") == [
        (CYCLE - timedelta(minutes=30), 39.77, 255.13),
        (CYCLE + timedelta(minutes=15), 40.5, 358.5),
    ]


def test_errors_are_the_files_own_or_the_default_in_si_units(read):
    values = {"TEVN": [temperature(293.15)], "QEVN": [{"QOB": 9000}]}
    own = level(1000, 0, **values, TOE=0.7, QOE=1.0, POE=0.5)
    decoded = read(ADPUPA=[report(120, own), report(120, level(1000, 0, **values))])
    saturation = 0.01468  # at 20 C and 1000 hPa, where the vapour pressure is 23.39 hPa
    expected = [0.7, 0.1 * saturation, 50, 1.2, 0.2 * saturation, 110]
    np.testing.assert_allclose(decoded.observations.error, expected, rtol=2e-3)
    between = read(ADPUPA=[report(220, level(400, WEVN=[{"UOB": 1, "VOB": 1}]))])
    np.testing.assert_allclose(between.observations.error, (2.1 + 3.0) / 2)


@pytest.mark.parametrize("year", [1948, 1999, 2000, 2001, 2041])
def test_two_digit_years(tmp_path, year):
    cycle = datetime(year, 1, 1, tzinfo=UTC)
    (tmp_path / "obs").write_bytes(prepbufr(cycle))
    assert rows(read_observations(tmp_path / "obs").observations, "time")[0] == (cycle,)
    assert time_span(tmp_path / "obs")[0] == cycle - timedelta(hours=3)


def test_what_is_written_reads_back(tmp_path):
    columns = ("station", "report_type", "surface", "pressure", "variable", "value", "error")
    given = [
        ("01001", 120, True, 99000, Variable.PS, 99000, 80),
        ("01001", 120, False, 85000, Variable.Q, 0.004, 0.00111),
        ("01001", 120, False, 85000, Variable.T, 275.15, 0.5),
        ("01001", 120, False, 50000, Variable.TV, 250.15, 0.6),
        ("01001", 120, False, 50000, Variable.GH, 5500, 7),
        *[("01001", 220, False, 50000, wind, 12.5, 2) for wind in (Variable.U, Variable.V)],
        *[("KL123", 133, False, 25000, Variable.T, 220.15, 1)] * 2,
        *[("", 245, False, 30000, wind, -40, 6) for wind in (Variable.U, Variable.V)],
        ("SHIP", 180, True, 101000, Variable.MSL, 101000, 130),
        *[("DENSE", 120, False, 100 * hpa, Variable.T, 250.15, 1) for hpa in range(400, 700)],
    ]
    common = {"time": "2020-11-01T13:01:07", "lat": -70.25, "lon": 350.5, "elevation": 0, "mark": 1}
    table = Observations.of(**dict(zip(columns, zip(*given, strict=True), strict=True)), **common)
    write_prepbufr(tmp_path / "obs", table, CYCLE)
    found = read_observations(tmp_path / "obs").observations
    exact = [*columns[:-1], *common]
    assert sorted(rows(found, *exact)) == sorted(rows(table, *exact))
    np.testing.assert_allclose(np.sort(found.error), np.sort(table.error), rtol=0.03)


def test_a_value_that_does_not_fit_is_not_written(tmp_path):
    table = Observations.of(time="2020-11-01T12", lat=0, lon=0, variable=2, value=1e3, error=1)
    with pytest.raises(ValueError, match="UOB cannot hold"):
        write_prepbufr(tmp_path / "obs", table, CYCLE)
    assert not list(tmp_path.iterdir())
