"""Waking, waiting and the cut-off, from cron and from `serve`."""

import os
import signal
import subprocess
import sys
import threading
import time
from datetime import timedelta

import pytest

import firstguess
from endure_year import endure
from firstguess import InputError
from firstguess.config.loading import load_settings
from firstguess.config.run import Config
from firstguess.config.timetable import floor, utc_now
from firstguess.inputs.provider import Downloads
from firstguess.operate import products
from firstguess.operate.runner import Runner, open_runner
from firstguess.store.reading import list_cycles
from firstguess_obsproc.errors import IncompleteError
from support.clock import Clock
from support.runs import (
    HOUR,
    START,
    cli,
    cut_short,
    cycle_time,
    deliver,
    made,
    names,
    replay,
    save,
    settings,
    stamp,
    write_csv,
    write_guess,
)

SECOND = timedelta(seconds=1)
CUTOFF = START + 9 * HOUR


def cron(keys, now):
    """One `firstguess run` at this time."""
    with open_runner(load_settings(Config, None, keys), lambda: now) as runner:
        return [path.name for path in runner.catch_up()]


def first_record(root):
    return list_cycles(root / "out")[0].record()


def test_late_wake_ups_and_downtime_lose_no_cycle(tmp_path):
    keys, clock = settings(tmp_path, schedule={"poll_seconds": 3600}), Clock(START)
    for n in range(4):
        deliver(tmp_path / "obs", cycle_time(n), at=START)
    clock.serve(keys, START + 2.5 * HOUR, lateness=2 * SECOND)
    assert made(tmp_path / "out") == []  # The window is still open.
    clock.serve(keys, START + 3.5 * HOUR, lateness=2 * SECOND)
    assert made(tmp_path / "out") == names(0)
    assert cron(keys, clock.time + 13 * HOUR) == names(1, 2)


def test_a_short_year_across_the_end_of_summer_time(tmp_path):
    endure(tmp_path, 14)


def test_a_second_writer_is_busy_and_a_killed_one_leaves_no_lock(tmp_path):
    config = save(tmp_path / "run.yaml", replay(tmp_path, 1))
    script = (
        "import sys, pathlib; from firstguess.store.writer import lock\n"
        "with lock(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    command = [sys.executable, "-c", script, tmp_path / "out"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        results = [cli(name, config) for name in ("run", "serve")]
        holder.kill()
    for result in results:
        assert result.exit_code == 1 and f"is busy: process {holder.pid}" in result.stderr
    assert cli("run", config).exit_code == 0
    assert made(tmp_path / "out") == names(0)


@pytest.mark.parametrize("entry", ["", "%Y%m%d%H.bufr", "2017102800.bufr"])
def test_an_empty_file_fails_or_is_marked_forecast_only(tmp_path, entry):
    keys = settings(tmp_path, obs=tmp_path / "obs" / entry, end=START)
    (tmp_path / "obs" / "2017102800.bufr").touch()
    with pytest.raises(InputError, match=r"2017102800\.bufr.*empty"):
        firstguess.run(**keys)
    firstguess.run(**keys, on_missing="forecast-only")
    record = first_record(tmp_path)
    assert record["status"] == "forecast-only" and "empty" in record["warnings"][0]


def test_observations_that_are_all_unusable_make_a_forecast_only_cycle(tmp_path):
    firstguess.run(**replay(tmp_path, 1, qc={"worst_mark": 0}))
    record = first_record(tmp_path)
    assert record["status"] == "forecast-only"
    assert "none of the 12 observations could be used" in record["warnings"]


@pytest.mark.parametrize("entry", ["", "%Y%m%d%H.*"])
def test_a_file_cut_short_is_awaited_even_when_others_have_come(tmp_path, caplog, entry):
    caplog.set_level("INFO")
    keys = settings(tmp_path, obs=tmp_path / "obs" / entry)
    stamp(write_csv(tmp_path / "obs" / "2017102800.csv", [START + HOUR]), START + 3 * HOUR)
    cut_short(deliver(tmp_path / "obs", START))
    assert cron(keys, START + 5 * HOUR) == []
    assert "waits until 2017-10-28T09:00:00Z" in caplog.text and "2017102800.bufr" in caplog.text
    deliver(tmp_path / "obs", START, at=START + 6 * HOUR)
    assert cron(keys, START + 7 * HOUR) == names(0)
    assert first_record(tmp_path)["counts"]["used"] == 24


def test_no_part_of_a_file_cut_short_is_used_after_the_cut_off(tmp_path):
    keys = settings(tmp_path, obs=tmp_path / "obs" / "%Y%m%d%H.bufr")
    path, second = deliver(tmp_path / "obs", START), deliver(tmp_path, START).read_bytes()
    path.write_bytes(path.read_bytes() + second[:-40])
    with pytest.raises(IncompleteError, match=path.name):
        cron(keys, CUTOFF)
    assert cron(keys | {"on_missing": "forecast-only"}, CUTOFF) == names(0)
    assert first_record(tmp_path)["counts"]["used"] == 0


def test_a_file_that_reads_well_is_still_left_to_settle(tmp_path):
    keys = settings(tmp_path)
    deliver(tmp_path / "obs", START, at=START + 4 * HOUR)
    assert cron(keys, START + 4 * HOUR + 59 * SECOND) == []
    assert cron(keys, START + 4 * HOUR + 61 * SECOND) == names(0)


def test_a_silent_feed_is_awaited_and_then_named(tmp_path):
    keys = settings(tmp_path, obs=[tmp_path / "obs", tmp_path / "ships" / "*.csv"])
    deliver(tmp_path / "obs", START)
    assert cron(keys, CUTOFF - SECOND) == []
    assert cron(keys, CUTOFF) == names(0)
    assert first_record(tmp_path)["warnings"] == [f"{keys['obs'][1]} has nothing for 2017102800"]


@pytest.mark.parametrize(("offset", "status"), [(-1, "analysed"), (1, "forecast-only")])
def test_observations_just_before_and_just_after_the_cut_off(tmp_path, offset, status):
    keys = settings(tmp_path, on_missing="forecast-only", schedule={"poll_seconds": 1800})
    clock, arrival = Clock(START + 8 * HOUR + 7 * SECOND), CUTOFF + offset * SECOND

    def before_waking():
        if clock.time >= arrival:
            deliver(tmp_path / "obs", START, at=arrival)

    clock.serve(keys, CUTOFF + HOUR, before_waking)
    record = first_record(tmp_path)
    assert record["status"] == status
    assert bool(record["warnings"]) == (status == "forecast-only")


def test_serve_reports_a_failure_once_and_goes_on_when_it_is_mended(tmp_path, caplog):
    keys, clock = settings(tmp_path, schedule={"poll_seconds": 3600}), Clock(CUTOFF)

    def before_waking():
        if clock.time == CUTOFF + 3 * HOUR:
            deliver(tmp_path / "obs", START)

    clock.serve(keys, CUTOFF + 4 * HOUR, before_waking)
    assert [record.levelname for record in caplog.records].count("ERROR") == 1
    assert made(tmp_path / "out") == names(0)


def test_a_source_is_awaited_and_the_next_cycle_is_fetched_during_this_one(tmp_path, monkeypatch):
    events, published = [], set()

    class Archive:
        def observations(self, time, between=()):
            if time not in published:
                raise IncompleteError("not published yet")
            return Downloads((deliver(tmp_path / "cache", time, at=time + 99 * HOUR),))

        def first_guess(self, times, channels):
            return [write_guess(tmp_path / "cache" / "guess", *times)]

        def prefetch(self, time, between=()):
            events.append((time, made(tmp_path / "out")))

        def close(self):
            pass

    monkeypatch.setattr("firstguess.operate.runner._provider", lambda config, clock: Archive())
    keys = settings(tmp_path, obs=(), first_guess=(), on_missing="forecast-only")
    assert cron(keys, START + 5 * HOUR) == []
    published |= {START, cycle_time(1)}
    assert cron(keys, cycle_time(1) + 5 * HOUR) == names(0, 1)
    assert events == [(cycle_time(1), [])]


@pytest.mark.parametrize(("command", "code"), [("run", 1), ("serve", 0)])
def test_sigterm_lets_the_cycle_in_hand_finish(tmp_path, monkeypatch, command, code):
    def interrupted(*arguments, run_cycle=products.run_cycle):
        signal.raise_signal(signal.SIGTERM)
        return run_cycle(*arguments)

    monkeypatch.setattr(products, "run_cycle", interrupted)
    result = cli(command, save(tmp_path / "run.yaml", replay(tmp_path, 3)))
    assert result.exit_code == code and "stopped" in result.stderr
    assert made(tmp_path / "out") == names(0)


def test_serve_on_the_real_clock_takes_a_file_that_arrives_later(tmp_path, monkeypatch):
    start = floor(utc_now() - 3 * HOUR, 6 * HOUR)
    keys = settings(tmp_path, start=start, schedule={"poll_seconds": 0.1, "cutoff_hours": 24})
    write_guess(keys["first_guess"], start)
    woken = threading.Event()

    def catch_up(runner, real=Runner.catch_up):
        real(runner)
        woken.set()

    def operator():
        woken.wait(60)
        deliver(tmp_path / "obs", start, at=start)
        deadline = time.monotonic() + 60
        while not made(tmp_path / "out") and time.monotonic() < deadline:
            time.sleep(0.05)
        if not ended:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(Runner, "catch_up", catch_up)
    ended, thread = False, threading.Thread(target=operator, daemon=True)
    thread.start()
    result = cli("serve", save(tmp_path / "run.yaml", keys))
    ended = True
    assert result.exit_code == 0
    assert "waits until" in result.stderr and "analysed" in result.stderr


def test_serve_refuses_bad_settings_at_once_and_not_at_the_first_cycle(tmp_path):
    keys = settings(tmp_path, start="2900010100", method="guesswork")
    assert cli("serve", save(tmp_path / "run.yaml", keys)).exit_code == 2
