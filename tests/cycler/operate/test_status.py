"""`firstguess status`, and the hook."""

import json
import sys
import time
from contextlib import suppress

import psutil
import pyarrow.parquet as pq
import pytest

import firstguess
from firstguess import InputError
from firstguess.operate.status import run_status
from firstguess.store.layout import RESTART
from support.clock import Clock
from support.runs import (
    HOUR,
    START,
    cli,
    cycle_time,
    deliver,
    made,
    names,
    replay,
    settings,
    write_csv,
    write_guess,
)


def problems(root):
    result = cli("status", root / "out", "--json")
    status = json.loads(result.stdout)
    assert result.exit_code == (0 if status["ok"] else 1)
    return "\n".join(status["problems"])


def test_a_finished_replay_is_healthy_however_old(tmp_path):
    last = firstguess.run(**replay(tmp_path, 2))[-1]
    status = run_status(tmp_path / "out", cycle_time(1) + 1000 * HOUR)
    omb = pq.read_table(last / "feedback.parquet")["omb"].to_numpy()
    assert status["departures"]["t"]["omb"] == pytest.approx((omb**2).mean() ** 0.5, rel=1e-4)
    assert (status["last"], status["lag_hours"]) == ("2017-10-28T06:00:00Z", 1000)
    assert status["ok"] and status["next"] is None
    result = cli("status", tmp_path / "out")
    assert result.exit_code == 0 and "12 used" in result.stdout and "expected" in result.stdout


def test_a_live_run_is_overdue_an_hour_after_the_next_cut_off(tmp_path):
    deliver(tmp_path / "obs", START)
    Clock(START + 5 * HOUR).serve(
        settings(tmp_path, schedule={"cutoff_hours": 7}), START + 5 * HOUR
    )
    assert run_status(tmp_path / "out", cycle_time(1) + 7.9 * HOUR)["ok"]
    assert not run_status(tmp_path / "out", cycle_time(1) + 8.1 * HOUR)["ok"]
    assert "2017102806 is overdue" in problems(tmp_path)


def test_failures_show_until_they_are_mended(tmp_path):
    keys = replay(tmp_path, 1, end=cycle_time(1))
    with pytest.raises(InputError):
        firstguess.run(**keys)
    assert "failed: no observations for 2017102806" in problems(tmp_path)
    firstguess.run(**keys, on_missing="forecast-only")
    assert "forecast-only" in problems(tmp_path) and "failed" not in problems(tmp_path)
    deliver(tmp_path / "obs", cycle_time(1))
    firstguess.run(**keys, redo_from=cycle_time(1))
    assert problems(tmp_path) == ""
    (tmp_path / "out" / names(1)[0] / RESTART).write_bytes(b"")
    assert "restart of 2017102806 is damaged" in problems(tmp_path)


def test_divergence_is_a_problem(tmp_path):
    keys = settings(tmp_path, end=START)
    write_guess(keys["first_guess"], START, warmer=30)
    write_csv(tmp_path / "obs" / "a.csv", [START + n * HOUR for n in (-1, 0, 1)])
    firstguess.run(**keys)
    assert "times their expected size" in problems(tmp_path)


def test_a_shrinking_feed_is_a_problem(tmp_path):
    times = [cycle_time(4 * day) + n * HOUR for day in range(3) for n in (-1, 0, 1)]
    write_csv(tmp_path / "obs" / "a.csv", [*times, cycle_time(12)])
    firstguess.run(**settings(tmp_path, interval=24, end=cycle_time(12)))
    assert "only 12 observations came; 36 are usual" in problems(tmp_path)


def test_an_outage_is_named_until_it_is_accepted_and_the_report_agrees(tmp_path):
    for n in range(7):
        path = write_csv(tmp_path / "obs" / f"{n}.csv", [cycle_time(n)])
        if n >= 4:
            path.write_text("".join(path.read_text().splitlines(keepends=True)[:3]))
    keys = settings(tmp_path, report=True)
    firstguess.run(**keys, end=cycle_time(5))
    assert "outage of surface temperature" in (problem := problems(tmp_path))
    page = (tmp_path / "out" / "report.html").read_text()
    assert problem[1:] in page and "<h2>Use it with caution" in page
    assert "verdict       Use it with caution" in cli("status", tmp_path / "out").stdout

    assert cli("status", tmp_path / "out", "--accept-outages").exit_code == 0
    firstguess.run(**keys, end=cycle_time(6))
    assert problems(tmp_path) == ""


def test_a_directory_that_is_no_run(tmp_path):
    result = cli("status", tmp_path)
    assert result.exit_code == 2 and "holds no cycles" in result.stderr


def test_the_hook_gets_its_arguments_as_data_after_each_cycle(tmp_path):
    log, out = tmp_path / "log", tmp_path / "my run; $(date) *"
    script = (
        "import os, sys; print(*sys.argv[2:], len(os.listdir(sys.argv[-1])),"
        "os.environ['FIRSTGUESS_STATUS'], sep='|', file=open(sys.argv[1], 'a'))"
    )
    keys = replay(tmp_path, 2, out=out, hook=[sys.executable, "-c", script, log, "$HOME > x"])
    firstguess.run(**keys)
    firstguess.run(**keys)
    assert log.read_text().splitlines() == [f"$HOME > x|{out / n}|6|analysed" for n in names(0, 1)]


def test_a_failing_hook_is_reported_and_stops_nothing(tmp_path):
    firstguess.run(**replay(tmp_path, 2, hook=["sh", "-c", "exit 3"]))
    assert made(tmp_path / "out") == names(0, 1)
    assert problems(tmp_path) == "the hook for 2017102806 exited with 3"


def test_a_hook_that_hangs_is_killed_with_its_children(tmp_path):
    hook = ["sh", "-c", 'sleep 600 & echo $! > "$0"; wait', tmp_path / "pid"]
    firstguess.run(**replay(tmp_path, 1, hook=hook, hook_seconds=1))
    assert "killed after 1 s" in problems(tmp_path)
    deadline, pid = time.monotonic() + 30, int((tmp_path / "pid").read_text())
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_a_shell_line_is_refused_as_a_hook_before_any_work(tmp_path):
    with pytest.raises(InputError, match="items of a list"):
        firstguess.run(**replay(tmp_path, 1, hook="echo done > log"))
    assert not (tmp_path / "out").exists()
