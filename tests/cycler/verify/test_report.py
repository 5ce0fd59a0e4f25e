"""The report's figures, against closed forms and against the cycle's own."""

import base64
import csv
import io
import shutil
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from firstguess.verify import maps, tables
from firstguess.verify.findings import Severity
from firstguess.verify.history import open_runs
from firstguess.verify.labels import QUANTITIES
from firstguess.verify.report import write_report
from firstguess.verify.sums import USED, WITHHELD
from firstguess.verify.suspects import Suspect, Suspects, find_suspects
from firstguess.verify.truth import score_runs
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.fields import open_archive, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.station_lists import read_station_list
from support.runs import cli
from support.verified import (
    GRID,
    MEMBERS,
    feedback,
    fields,
    page_data,
    rejecting,
    satellite_feedback,
    time_of,
    write_cycle,
    write_run,
)

T, MSL = ([q.name for q in QUANTITIES].index(n) for n in ("temperature", "sea-level pressure"))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("runs") / "sound")


@pytest.fixture
def run(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "run", ignore=shutil.ignore_patterns("report"))


def opened(directory):
    return open_runs([directory])[0]


def test_satellites_have_their_own_coverage_and_profiles(tmp_path):
    for n in range(2):
        write_cycle(tmp_path, n, satellite_feedback(), record={"thinned": {"satellite winds": 600}})
    write_report([tmp_path], tmp_path / "page.html")
    data = page_data(tmp_path / "page.html")
    lines = {chart["title"]: chart["lines"][0] for chart in data["charts"]}
    angles = lines["Root mean square by height, bending angle"]
    assert (angles["at"], angles["values"]) == ([5, 15], pytest.approx([4, 1], rel=1e-3))
    assert lines["Root mean square by level, u wind from satellites"]["values"] == [3]
    assert lines["Root mean square by level, u wind"]["values"] == [round(29**0.5, 3)]

    packed = base64.b64decode(data["runs"][0]["maps"][-1]["coverage"])
    bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), bitorder="little")
    seen = {
        row: data["platforms"][n] for n, row in np.argwhere(bits.reshape(-1, 180, 360)[..., 20])
    }
    assert seen == {49: "soundings", 79: "satellite winds", 140: "occultations"}
    assert tables.thinned(opened(tmp_path)).rows == [["satellite winds", "1,200"]]


def test_learned_errors_are_shown_in_the_units_of_the_page(tmp_path):
    reports = [
        {"type": 181, "variable": "ps", "layer": "surface", "count": 90, "prior": 120, "error": 60},
        {"type": 220, "variable": "u", "layer": "0-70 hPa", "count": 3, "prior": 2, "error": 1},
    ]
    z500 = {"north": 98.0665, "tropics": 49.03, "south": 196.133, "length_km": 412}
    errors = {"ensemble_weight": 0.4, "background": {"z500": z500}, "reports": reports}
    write_cycle(tmp_path, 0, feedback(0), record={"model_error": 2.0})  # of an earlier release
    assert not tables.background_errors(opened(tmp_path)).rows
    write_cycle(tmp_path, 1, feedback(1), record={"model_error": 0.7, "errors": errors})
    run = opened(tmp_path)
    assert tables.background_errors(run).rows == [
        ["500 hPa height", "m", "10.0", "5.00", "20.0", "412"]
    ]
    assert tables.report_errors(run).rows == [
        ["land, 181", "station pressure", "surface", "hPa", "1.20", "0.600", "0.50", "90"]
    ]
    write_report([tmp_path], tmp_path / "page.html")
    charts = [c for c in page_data(tmp_path / "page.html")["charts"] if c["section"] == "learned"]
    assert [chart["lines"][0]["values"] for chart in charts] == [[None, 0.7], [None, 0.4]]


def test_statistics_match_the_filter_that_made_them(tmp_path):
    run = opened(write_run(tmp_path, 1, size=80_000, error=1.5))
    found = run.statistics()
    for quantity in T, MSL:  # in K and hPa
        at = USED, quantity
        assert found.omb[at] == pytest.approx(2.5, rel=0.02)
        assert found.oma[at] == pytest.approx(0.36 * 2.5, rel=0.02)
        assert found.diagnosed_error[at] == pytest.approx(1.5, rel=0.02)
        assert (found.spread[at], found.assumed_error[at]) == pytest.approx((2, 1.5), rel=1e-5)
        assert found.crps[at] == pytest.approx(2.5 / np.sqrt(2 * np.pi), rel=0.02)
        assert found.oma[WITHHELD, quantity] == pytest.approx(np.hypot(1.5, 1), rel=0.02)
        assert run.total("ranks")[at] == pytest.approx(30_000 / (MEMBERS + 1), rel=0.06)


def test_the_spin_up_and_gross_values_stay_out_of_the_withheld_error(run):
    cycles = [feedback(n) for n in range(6)]
    cycles[0]["oma"][:] = 8
    cycles[5]["omb"][0] = cycles[5]["oma"][0] = 70
    for n in 0, 5:
        write_cycle(run, n, cycles[n])
    kept = np.concatenate([cycle["oma"][:150:2] for cycle in cycles[3:]])
    kept = kept[kept != 70]
    row = tables.withheld(opened(run)).rows[0]
    assert row[:2] == ["temperature", "K"]
    assert (row[3], row[-2], row[-1]) == (f"{np.sqrt(np.mean(kept**2)):.2f}", "224", "1")


def test_often_rejected_stations_are_listed_and_listed_ones_stay(run, tmp_path):
    for n in range(6):
        stations = ["01001", "TWICE" if n < 2 else "", "FREED" if n == 0 else "OLD"]
        columns = rejecting(feedback(n), stations)
        columns["fate"][-5] = "listed"
        columns["station"][-7] = "FREED" if n else "OTHER"
        write_cycle(run, n, columns)
    found = find_suspects(opened(run))
    assert found.ranked == [Suspect("01001", MSL, 6, 6, 6, pytest.approx(20))]
    (tmp_path / "reject.txt").write_text(found.reject_list())
    assert read_station_list(tmp_path / "reject.txt") == {"01001", "OLD"}


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.text("aZ19é _-=+@#,;.\"'\t\n/", min_size=1, max_size=5))
@example("id")
@example("New York")
@example("=1+1")
def test_any_name_is_listed_as_itself_or_not_at_all(tmp_path_factory, name):
    found, path = Suspects([Suspect(name, 0, 3, 3, 3, -1.0)], []), tmp_path_factory.getbasetemp()
    (path / "list").write_text(found.reject_list(), "utf-8")
    assert (name in read_station_list(path / "list")) == (not found.unlistable)
    assert not found.unlistable or not read_station_list(path / "list")
    cell = list(csv.reader(io.StringIO(found.as_csv(), newline="")))[1][0]
    assert cell in (name, f"'{name}")
    assert not cell.lstrip().startswith(tuple("=+-@"))


@pytest.mark.parametrize("grid", [GRID, Grid(GRID.lat[2:6], GRID.lon[3:9])], ids=["globe", "part"])
def test_errors_against_a_reference_are_weighted_by_area(sound, tmp_path, grid):
    offset, weights = np.abs(grid.lat) / 30, np.cos(np.radians(grid.lat))
    write_grib(tmp_path / "truth", fields(time_of(4), ["z500"], offset[:, None], grid))
    (truth,) = score_runs([opened(sound)], open_archive(tmp_path / "truth"))
    assert list(truth) == [Channel("z", 500)]
    expected = {"spread": 1}
    for name, error in ("analysis", -offset), ("background", -offset - 5):
        expected[name] = np.average(error**2, weights=weights) ** 0.5
        expected[f"{name} bias"] = np.average(error, weights=weights)
    assert truth[Channel("z", 500)].over([time_of(4)]) == pytest.approx(expected, abs=2e-3)


def test_a_reference_can_overturn_the_verdict(run, tmp_path):
    write_grib(tmp_path / "truth", fields(time_of(5), ["msl"], -5))
    result = cli("report", run, "--truth", tmp_path / "truth")
    assert "run: Do not trust it\n  Against the reference" in result.output


def test_runs_are_compared_on_the_cycles_that_they_share(run, tmp_path, monkeypatch):
    other = write_run(tmp_path / "other" / "run", 5, true_spread=4)
    monkeypatch.chdir(tmp_path)
    assert cli("report", run, other).output.endswith("Wrote comparison.html\n")
    runs = open_runs([run, other])
    assert [one.scored_times for one in runs] == [[time_of(3), time_of(4)]] * 2
    assert "did not read the same" not in (tmp_path / "comparison.html").read_text()
    write_cycle(other, 4, feedback(4, 500))
    cli("report", run, other)
    assert "did not read the same" in (tmp_path / "comparison.html").read_text()


def test_digests_spare_the_files_and_follow_their_changes(run, tmp_path):
    def page():
        write_report([run], tmp_path / "page")
        return (tmp_path / "page").read_bytes()

    first = page()
    for digest in (run / ".work" / "report").iterdir():
        digest.write_bytes(digest.read_bytes()[:-9])
    assert page() == first
    drawn = page_data(tmp_path / "page")
    for path in run.glob("2*/*.[gp]*"):
        path.unlink()
    page()
    assert page_data(tmp_path / "page") == drawn
    write_cycle(run, 5, feedback(55))
    page()
    assert page_data(tmp_path / "page") != drawn


def test_a_run_that_cannot_hold_digests_gets_its_page(run, tmp_path):
    (run / ".work" / "report").write_text("")
    assert write_report([run], tmp_path / "page").verdicts["run"].level == Severity.GOOD


@pytest.mark.parametrize("name", ["cycle.json", "feedback.parquet", "analysis.grib2"])
def test_a_damaged_file_is_named_and_the_rest_is_shown(run, name):
    (run / "2020010206" / name).write_bytes(b"PAR1 and no more")
    result = cli("report", run)
    assert result.exit_code == 0
    assert name in result.output
    assert "Trust it" not in result.output
    assert len(page_data(run / "report.html")["runs"][0]["maps"]) == 5


def test_a_long_run_has_daily_points_and_few_maps(run):
    for n in range(6, 160):
        shutil.copytree(run / "2020010206", run / f"{time_of(n):%Y%m%d%H}")
    write_report([run], run / "page")
    data = page_data(run / "page")
    used = next(chart for chart in data["charts"] if chart["title"] == "Values used")
    assert [line["values"] for line in used["lines"]] == [[225] * 40] * 2
    times = [one["time"] for one in data["runs"][0]["maps"]]
    assert 16 <= len(times) <= 24
    assert times[0] < "2020-01-05" and times[-1] == "2020-02-09 18Z"
    assert [one["time"] for one in maps.cycle_maps(opened(run), 1)] == times[-1:]


def test_a_run_at_06z_and_18z_keeps_earlier_maps(run):
    history = opened(run)
    cycles = [replace(history.cycles[0], time=time_of(n)) for n in range(1, 120, 2)]
    drawn = maps.cycle_maps(replace(history, cycles=cycles, start=time_of(1)), 10**9)
    assert 16 <= len(drawn) <= 24
    assert drawn[0]["time"] == "2020-01-01 06Z"


def test_the_map_of_coverage_has_room_for_many_instruments(run, monkeypatch):
    monkeypatch.setattr(maps, "PLATFORMS", range(20))
    monkeypatch.setattr(maps, "platform_of", lambda report_type, _: np.full(len(report_type), 19))
    packed = base64.b64decode(maps.cycle_maps(opened(run), 1)[0]["coverage"])
    planes = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(20, -1)
    assert planes.any(1).nonzero()[0].tolist() == [19]


def test_cycles_before_the_last_year_are_not_read_unless_they_are_asked_for(run):
    for n in (1466, 1467):
        write_cycle(run, n, feedback(n))
    assert opened(run).times == [time_of(n) for n in (4, 5, 1466, 1467)]
    assert cli("report", run, "--days", 400).exit_code == 0
    assert len(page_data(run / "report.html")["runs"][0]["maps"]) == 8


def test_bad_arguments_get_one_line(sound, tmp_path):
    write_grib(tmp_path / "late", fields(time_of(9), ["msl"]))
    cases = {
        "holds no cycles": [tmp_path],
        "there is no folder": [sound, "--out", tmp_path / "absent" / "page.html"],
        "is a folder": [sound, "--out", tmp_path],
        "none of the cycles' times": [sound, "--truth", tmp_path / "late"],
        "too many": [tmp_path / str(n) for n in range(7)],
    }
    for words, arguments in cases.items():
        result = cli("report", *arguments)
        assert (result.exit_code, result.output.count("\n")) == (2, 1)
        assert words in result.output
