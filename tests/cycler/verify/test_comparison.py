"""Paired comparisons of runs, and how often their intervals are wrong."""

from datetime import timedelta

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from firstguess.verify import tables
from firstguess.verify.comparison import compare_runs
from firstguess.verify.history import open_runs
from firstguess.verify.intervals import Ratio, count_periods
from firstguess.verify.places import BOX_LAT, BOX_LON, BOXES, Scope
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.observations import Observations
from support.runs import cli
from support.verified import feedback, write_cycle, write_run

SIZE = 4000


def rows_of(columns, rows):
    return {name: np.asarray(column)[rows] for name, column in columns.items()}


def compared(*runs, region=None, stations=None):
    found = compare_runs(open_runs(runs), Scope.of(region, stations))
    return {(one.field, one.label.name): one for one in found}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("region", "cycles"),
    [("30,60,-130,150", 2), ("35,70,-10,40", 2), ("35,70,-10,40", 40), ("45,55,5,15", 80)],
)
def test_runs_of_equal_skill_seldom_differ_though_their_errors_are_correlated(region, cycles):
    """Errors are alike over 500 km and, with a correlation of 0.6, from one cycle to the next."""
    table = Observations.of(value=BOX_LAT, time=0, lat=BOX_LAT, lon=BOX_LON, variable=0, error=1)
    boxes = np.flatnonzero(Scope.of(region, None).holds(table))
    points, random = cartesian(BOX_LAT[boxes], BOX_LON[boxes]), np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(range(cycles), range(cycles)))
    in_space, in_time = (
        np.linalg.cholesky(correlation + 1e-6 * np.eye(len(correlation)))
        for correlation in (np.exp(-0.5 * (cdist(points, points) / 500) ** 2), 0.6**lags)
    )
    periods, trials = count_periods(cycles * timedelta(hours=6)), 200
    period, alarms, naive = np.arange(cycles) * periods // cycles, 0, 0
    for _ in range(trials):
        shared, *own = in_time @ random.normal(size=(3, cycles, len(boxes))) @ in_space.T
        squares = np.square(shared + 0.5 * np.array(own))
        sums = np.zeros((periods, BOXES, 3))
        np.add.at(sums, (period[:, None], boxes), np.stack([np.ones_like(shared), *squares], -1))
        low, high = Ratio.of(sums).interval(1)
        assert np.isfinite(low)
        alarms += not low < 1 < high
        change = squares[1] - squares[0]
        naive += abs(change.mean()) > 1.96 * change.std() / change.size**0.5
    assert alarms < 0.1 * trials and naive > 0.25 * trials


def test_only_the_same_observations_are_compared(tmp_path):
    a, b = feedback(0, SIZE), feedback(0, SIZE, true_spread=3)
    b["fate"] = np.where(np.arange(SIZE) < 2000, "withheld", "used")  # 1,000 of them in `a`
    a["bias"], b["bias"] = np.where(a["fate"] == "used", 0.5, 0), np.zeros(SIZE)
    a["fate"] = np.where(np.arange(SIZE) >= 3800, "background", a["fate"])
    b["fate"] = np.where(np.arange(SIZE) >= 3900, "buddy", b["fate"])
    write_cycle(tmp_path / "a", 0, a)
    write_cycle(
        tmp_path / "b", 0, rows_of(b, np.random.default_rng(0).permutation(SIZE - 200) + 200)
    )
    found = compared(tmp_path / "a", tmp_path / "b")
    analysis, background = found["analysis", "temperature"], found["background", "temperature"]
    assert analysis.errors == pytest.approx([rms(x["oma"][200:1000:2]) for x in (a, b)])
    assert background.errors == pytest.approx(
        [rms((x["omb"] + x["bias"])[200:3900:2]) for x in (a, b)]
    )
    assert (analysis.count, background.count, background.comparisons) == (400, 1850, 4)


def test_a_regional_loss_has_a_winner_there_and_nowhere_else(tmp_path):
    random = np.random.default_rng(1)
    for n in range(4):
        columns = feedback(n, SIZE)
        inside = (columns["lat"] > 0) & ((columns["lon"] + 60) % 360 < 120)
        for name, factor in ("a", 1), ("b", 1 + 0.5 * inside):
            noisy = {x: factor * columns[x] * random.normal(1, 0.1, SIZE) for x in ("omb", "oma")}
            write_cycle(tmp_path / name, n, columns | noisy)
    runs, page = (tmp_path / "a", tmp_path / "b"), tmp_path / "page.html"
    there = compared(*runs, region="0,90N,60W,60E")
    assert all(
        one.winner == 0 and one.interval[0] < 1.5 < one.interval[1] for one in there.values()
    )
    assert tables.comparison(list(there.values()), "analysis").best == {(0, 2), (1, 2)}
    output = cli("report", *runs[::-1], "--region", "0 90 300 60", "--out", page).output
    assert "The analysis of a is better than that of b in temperature (−3" in output

    output = cli("report", *runs, "--region", "0,90,60,-60", "--out", page).output
    assert "No difference between the runs is beyond chance" in output
    assert 'class="best"' not in page.read_text()


def test_a_summary_weighs_quantities_alike_whatever_their_units(tmp_path):
    variable, size = np.resize(["t", "gh"], SIZE), np.resize([1, 10], SIZE)
    given = {"variable": variable, "surface": np.zeros(SIZE, bool), "expected": 10.0 * size}
    for name, factor in ("a", 1), ("b", np.resize([1, 7], SIZE)):
        write_cycle(tmp_path / name, 0, feedback(0, SIZE, withheld=0, omb=factor * size, **given))
    found = compared(tmp_path / "a", tmp_path / "b")
    summary = found["background", "everything aloft"]
    assert summary.errors**2 == pytest.approx([(1 + 1 / 25) / 2, (1 + 49 / 25) / 2])
    assert sum(1 / one.comparisons for one in found.values()) == 1


def test_a_few_stations_have_figures_but_no_winner(tmp_path):
    runs = write_run(tmp_path / "a", 1), write_run(tmp_path / "b", 1, true_spread=6)
    (tmp_path / "list").write_text("station\ns1\nS2\nS3\n")
    found = compared(*runs, stations=tmp_path / "list")
    assert {(one.count, one.winner) for one in found.values()} == {(3, None)}
    assert tables.comparison(list(found.values()), "analysis").rows[0][-2] == "too few"


def test_a_run_and_its_copy_do_not_differ(tmp_path):
    found = compared(write_run(tmp_path / "a", 2), write_run(tmp_path / "b", 2))
    assert {(*one.interval, one.winner) for one in found.values()} == {(1, 1, None)}


def test_a_selection_that_cannot_be_meant_is_refused(tmp_path):
    runs = write_run(tmp_path / "a", 1), write_run(tmp_path / "b", 1)
    (tmp_path / "list").write_text("ELSEWHERE\n")
    wrong = ("70,35,0,40", "10W,40E,35N,70N", "35,95,0,40", "-35S,0,0,40", "0,9,5,5", "europe", "")
    cases = [([*runs, "--region", text], "in that order") for text in wrong]
    cases += [([*runs, "--stations", tmp_path / "list"], "share no observation from the stations")]
    cases += [([runs[0], "--region", "north"], "name two runs")]
    for arguments, words in cases:
        result = cli("report", *arguments, "--out", tmp_path / "page.html")
        assert (result.exit_code, words in result.output) == (2, True), result.output
    assert not (tmp_path / "page.html").exists()
