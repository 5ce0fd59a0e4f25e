"""`firstguess run`: its command line, its inputs and what it writes."""

import hashlib
import os
import subprocess
import sys
import termios

import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr

import firstguess
from firstguess.inputs import catalogue, inbox
from firstguess.store.reading import list_cycles, open_cycle
from firstguess_obsproc.fields import open_archive
from support.runs import (
    HOUR,
    START,
    STATIONS,
    TINY,
    cli,
    climate,
    contents,
    cut_short,
    cycle_time,
    deliver,
    made,
    names,
    replay,
    reports,
    save,
    settings,
    write_csv,
    write_guess,
)


def temperature(path):
    return xr.load_dataset(path, engine="cfgrib", indexpath="").t2m


def input_names(directory):
    records = (cycle.record() for cycle in list_cycles(directory))
    return [[entry["path"].rpartition("/")[2] for entry in r["inputs"]] for r in records]


def test_a_replay_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [deliver(tmp_path, cycle_time(n)) for n in range(2)]
    write_guess(tmp_path / "guess", START)
    (tmp_path / "withheld.txt").write_text("S03\n")
    result = cli(
        *("run", save(tmp_path / "tiny.yaml", TINY), "--obs", *files, "--first-guess", "guess"),
        *("--start", "2017-10-28T03:00+03:00", "--end", "2017102806", "--method", "letkf"),
        *("--withhold", "withheld.txt", "--seed", 7, "--set", "ensemble.members=3", "--out", "o"),
    )
    assert result.exit_code == 0, result.output
    assert "2017102806 analysed: used 11 of 12" in result.stderr
    assert "\x1b" not in result.output

    first, second = list_cycles(tmp_path / "o")
    record = second.record()
    assert (record["format"], record["status"]) == (1, "analysed")
    assert record["inputs"][0]["sha256"] == hashlib.sha256(files[1].read_bytes()).hexdigest()
    assert [record["settings"][key] for key in ("method", "seed")] == ["letkf", 7]
    assert second.restart().ensemble[-1].members == 3
    assert pq.read_table(second.path / "feedback.parquet")["fate"][3].as_py() == "withheld"

    guess = temperature(first.path / "background.grib2")
    np.testing.assert_allclose(guess[:, 0], climate(guess.latitude), atol=0.01)
    background, analysis = (
        temperature(second.path / f"{name}.grib2") for name in ("background", "analysis")
    )
    assert background.valid_time == analysis.valid_time == np.datetime64("2017-10-28T06")
    assert background.step == np.timedelta64(6, "h")
    # Persistence carries the first analysis over, and the second moves on from it.
    carried = abs(background.values - temperature(first.path / "analysis.grib2").values).mean()
    assert carried < 0.2 * abs(background.values - guess.values).mean()
    np.testing.assert_allclose(
        second.restart().ensemble[-1].mean().values[0, 0], analysis, atol=0.01
    )


def test_a_first_guess_must_be_valid_at_the_start_but_a_cold_start_need_not_be(tmp_path):
    config = save(tmp_path / "run.yaml", replay(tmp_path, 1))
    old = write_guess(tmp_path / "obs" / "old.grib2", START - 48 * HOUR, warmer=3)
    result = cli("run", config, "--first-guess", old)
    assert result.exit_code == 2
    assert "valid at 2017-10-26T00:00:00Z, but the run needs 2017-10-28T00" in result.stderr
    assert not (tmp_path / "out").exists()

    assert cli("run", config, "--cold-start", old).exit_code == 0
    guess = temperature(tmp_path / "out" / names(0)[0] / "background.grib2")
    np.testing.assert_allclose(guess[:, 0], climate(guess.latitude) + 3, atol=0.01)


def test_a_guess_among_the_observations_is_not_taken_for_them(tmp_path):
    keys = replay(tmp_path, 1)
    firstguess.run(**keys | {"obs": tmp_path})
    firstguess.run(**keys | {"obs": tmp_path, "redo_from": START})
    assert input_names(tmp_path / "out") == [["2017102800.bufr"]]


@pytest.mark.parametrize("entry", ["", "*/*.bufr", "**/*0?.bufr", "%Y/%m%d%H.bufr", "%Y/%m%d*"])
def test_folders_globs_and_templates_find_the_same_files(tmp_path, entry):
    folder = tmp_path / "100%done [new]"
    for n in range(3):
        deliver(folder / "2017", cycle_time(n), name=f"{cycle_time(n):%m%d%H}.bufr")
    (folder / "README").write_text("Three cycles of reports.\n")
    deliver(folder / "2017", START, name=".102800.bufr.partial")
    firstguess.run(**settings(tmp_path, obs=folder / entry, end=cycle_time(1)))
    assert input_names(tmp_path / "out") == [["102800.bufr"], ["102806.bufr"]]
    assert open_cycle(tmp_path / "out" / names(1)[0]).record()["warnings"] == []


def test_a_file_in_a_folder_is_not_passed_over_in_silence(tmp_path, caplog):
    keys = replay(tmp_path, 2)
    (tmp_path / "obs" / "mine.csv").write_text("when,where,what\n1,2,3\n")
    last = open_cycle(firstguess.run(**keys)[-1])
    assert caplog.text.count("passed over") == 1
    assert "mine.csv" in last.record()["passed_over"][0]


def test_a_file_that_changes_during_the_read_is_read_again(tmp_path, monkeypatch):
    path = write_csv(tmp_path / "obs" / "a.csv", [START])

    def read_while_written(*arguments):
        monkeypatch.undo()
        decoded = inbox.read_observations(*arguments)
        write_csv(path, [START, START + HOUR])
        return decoded

    monkeypatch.setattr(inbox, "read_observations", read_while_written)
    (folder,) = firstguess.run(**settings(tmp_path, end=START))
    assert open_cycle(folder).record()["counts"]["used"] == 2 * STATIONS


def test_a_model_that_needs_two_times_gets_both_from_the_guess_and_the_restart(tmp_path):
    keys = replay(tmp_path, 2, model="support.trend:Trend", ensemble={"grid": 45})
    with pytest.raises(firstguess.InputError, match="needs 2017-10-27T18:00:00Z and 2017-10-28T00"):
        firstguess.run(**keys)
    keys["first_guess"] = [keys["first_guess"], write_guess(tmp_path / "6h", cycle_time(-1), -2)]
    first, second = firstguess.run(**keys)
    assert [state.time for state in open_cycle(second).restart().control] == [START, cycle_time(1)]
    change = temperature(second / "background.grib2").values - temperature(first / "analysis.grib2")
    assert change.mean() == pytest.approx(2, abs=1)


def test_contents_decide_the_time_and_the_default_start(tmp_path):
    deliver(tmp_path / "obs", cycle_time(1), name="1999123118.csv")
    deliver(tmp_path / "obs", START, name="2020010100.grib")
    firstguess.run(**settings(tmp_path, start=None, end=cycle_time(1)))
    assert input_names(tmp_path / "out") == [["2020010100.grib"], ["1999123118.csv"]]


@pytest.mark.parametrize("interval", [12, 24])
def test_longer_intervals_take_each_report_once(tmp_path, interval):
    write_csv(tmp_path / "obs" / "all.csv", map(cycle_time, range(-4, 40)))
    firstguess.run(**settings(tmp_path, interval=interval, end=cycle_time(4)))
    assert made(tmp_path / "out") == names(*range(0, 5, interval // 6))
    cycles = list_cycles(tmp_path / "out")
    taken = np.concatenate([pq.read_table(c.path / "feedback.parquet")["value"] for c in cycles])
    np.testing.assert_allclose(taken, np.ravel([reports(cycle_time(n)).value for n in range(5)]))


def test_files_are_not_read_again_for_each_cycle_or_each_run(tmp_path, monkeypatch):
    calls = []

    def counted(function):
        return lambda path, *rest: (
            calls.append((function.__name__, path.name)) or function(path, *rest)
        )

    monkeypatch.setattr(catalogue, "time_span", counted(catalogue.time_span))
    monkeypatch.setattr(inbox, "read_observations", counted(inbox.read_observations))
    keys = replay(tmp_path, 4)
    write_csv(tmp_path / "obs" / "long.csv", [cycle_time(n) + HOUR for n in range(45)])
    firstguess.run(**keys | {"end": cycle_time(2)})
    firstguess.run(**keys)
    assert calls.count(("read_observations", "long.csv")) == 2  # once in each run
    others = [call for call in calls if call != ("read_observations", "long.csv")]
    assert len(others) == len(set(others)) == 5 + 4
    assert list_cycles(tmp_path / "out")[-1].record()["counts"]["used"] == 2 * STATIONS


def test_a_neighbour_that_spills_into_the_window_is_no_delivery(tmp_path):
    write_csv(tmp_path / "obs" / "a.csv", [START - 3 * HOUR, START, START + 3 * HOUR])
    with pytest.raises(firstguess.InputError, match="no observations for 2017102806"):
        firstguess.run(**settings(tmp_path, end=cycle_time(1)))
    assert made(tmp_path / "out") == names(0)


@pytest.mark.parametrize("dates", [[], ["--start", names(0)[0], "--end", names(0)[0]]])
@pytest.mark.parametrize("fault", ["empty", "cut", "foreign", "absent"])
def test_a_bad_file_gets_one_line_and_leaves_nothing(tmp_path, fault, dates):
    path = deliver(tmp_path, START)
    cut_short(path)
    if fault == "absent":
        path.unlink()
    elif fault != "cut":
        path.write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(99) if fault == "foreign" else b"")
    result = cli("run", "--obs", path, *dates, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert result.stderr.startswith(f"error: {path}: ") and result.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_folders_that_other_programs_named_by_date_are_never_touched(tmp_path):
    theirs = deliver(tmp_path / "out" / names(0)[0], START)
    config = save(tmp_path / "run.yaml", replay(tmp_path, 1))
    for redo in ([], ["--redo-from", names(0)[0]]):
        result = cli("run", config, *redo)
        assert result.exit_code == 2 and "choose another --out" in result.stderr
    assert theirs.exists()


def test_a_traceback_comes_only_with_debug(tmp_path, monkeypatch):
    monkeypatch.setattr("firstguess.operate.runner.find_position", lambda *_: 1 / 0)
    arguments = "run", "--obs", "a", "--out", tmp_path
    plain = cli(*arguments)
    assert plain.exit_code == 1
    assert plain.stderr == "error: ZeroDivisionError: division by zero (--debug shows where)\n"
    assert "Traceback" in cli(*arguments, "--debug").stderr
    assert "Traceback" in cli("--debug", *arguments).stderr


def test_a_rerun_on_a_terminal_changes_nothing_and_does_not_load_torch(tmp_path):
    keys = replay(tmp_path, 2)
    firstguess.run(**keys)

    def snapshot():
        files = (path for path in (tmp_path / "out").rglob("*") if path.is_file())
        return {path: path.stat().st_mtime_ns for path in files}

    before, held = snapshot(), contents(tmp_path / "out")
    script = (
        "import sys; from firstguess.cli import main; main(standalone_mode=False);"
        "print('torch' in sys.modules)"
    )
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    result = subprocess.run(
        [sys.executable, "-c", script, "run", save(tmp_path / "run.yaml", keys)],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        check=True,
    )
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen)
    os.close(terminal)
    assert result.stdout == b"False\n"
    assert "nothing to do" in shown and "starting" in shown  # the log line and the progress bar
    assert (snapshot(), contents(tmp_path / "out")) == (before, held)


def test_a_hook_may_bring_the_next_cycle_its_files(tmp_path):
    write_csv(tmp_path / "obs" / "0.csv", [cycle_time(0)])
    late = write_csv(tmp_path / "late.csv", [cycle_time(1)])
    hook = ["sh", "-c", 'cp "$0" "$1"', late, tmp_path / "obs"]
    firstguess.run(**settings(tmp_path, end=cycle_time(1), hook=hook))
    assert made(tmp_path / "out") == names(0, 1)


def test_a_monthly_mean_is_no_first_guess(tmp_path, data):
    guess = data.parent / "inputs/open/era5_monthly_mean.nc"
    time = open_archive(guess).times[0]
    keys = TINY | {"obs": write_csv(tmp_path / "obs.csv", [time]), "start": time, "end": time}
    with pytest.raises(firstguess.InputError, match="mean or an extreme over time"):
        firstguess.run(**keys, first_guess=guess, out=tmp_path / "out")
