"""Reading and writing beside a cycle's computation. Events, not pauses, fix each order."""

import errno
import os
import signal
import sys
import threading

import pytest

import firstguess
from firstguess import InputError
from firstguess.inputs import inbox
from firstguess.operate import products
from firstguess.store import cycle_files, restart_file
from firstguess.store.reading import list_cycles, read_note
from firstguess.verify import maps
from support.runs import (
    HOUR,
    STATIONS,
    cli,
    contents,
    cycle_time,
    made,
    names,
    save,
    settings,
    write_csv,
)

PATIENCE = 60  # seconds, which pass only if a test is failing


@pytest.fixture
def keys(tmp_path):
    for n in range(3):
        write_csv(tmp_path / "obs" / f"{n}.csv", [cycle_time(n)])
    return settings(tmp_path, end=cycle_time(2))


@pytest.fixture
def meddle(monkeypatch):
    """Holds back the first cycle's restart until the second cycle has been computed.

    `computed` is then called with what that cycle began from, and `writing` before the write.
    """

    def install(computed=lambda previous: None, writing=lambda: None):
        done = threading.Event()

        def run_cycle(system, time, previous, observations, real=products.run_cycle):
            cycle = real(system, time, previous, observations)
            if time == cycle_time(1):
                try:
                    computed(previous)
                finally:
                    done.set()
            return cycle

        def write_restart(path, restart):
            if restart.ensemble[-1].time == cycle_time(0):
                assert done.wait(PATIENCE)
                writing()
            return restart_file.write_restart(path, restart)

        monkeypatch.setattr(products, "run_cycle", run_cycle)
        monkeypatch.setattr(cycle_files, "write_restart", write_restart)

    return install


def full():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_cycle_that_spoils_its_start_changes_no_byte(keys, meddle, tmp_path, monkeypatch, caplog):
    for n in range(3):
        firstguess.run(**keys | {"out": tmp_path / "singly", "end": cycle_time(n)})
    meddle(computed=lambda previous: previous.ensemble[-1].values.zero_())
    monkeypatch.delattr(restart_file, "read_restart")
    caplog.set_level("INFO")
    caplog.clear()
    firstguess.run(**keys)
    assert contents(keys["out"]) == contents(tmp_path / "singly")
    assert [line[:10] for line in caplog.messages if "analysed" in line] == names(0, 1, 2)


@pytest.mark.parametrize("next_fails", [False, True])
def test_a_failed_write_is_the_error_and_nothing_follows_it(keys, meddle, tmp_path, next_fails):
    meddle(computed=lambda previous: next_fails and 1 / 0, writing=full)
    result = cli("run", save(tmp_path / "run.yaml", keys))
    assert result.exit_code == 1 and "No space left on device. Free" in result.stderr
    assert made(keys["out"]) == []


@pytest.mark.parametrize("error", [InputError, KeyboardInterrupt])
def test_a_cycle_is_published_though_the_next_one_fails(keys, meddle, error):
    def fail(previous):
        raise error("no good")

    meddle(computed=fail)
    with pytest.raises(error):
        firstguess.run(**keys)
    assert made(keys["out"]) == names(0)
    assert read_note(keys["out"], "status").get("failure") == {InputError: "no good"}.get(error)


def test_sigterm_lets_both_cycles_in_hand_finish(keys, meddle, tmp_path):
    meddle(computed=lambda previous: signal.raise_signal(signal.SIGTERM))
    assert cli("run", save(tmp_path / "run.yaml", keys)).exit_code == 1
    assert made(keys["out"]) == names(0, 1)


@pytest.mark.parametrize("fault", ["changes", InputError, OSError])
def test_a_file_read_ahead_is_read_again_if_need_be(keys, monkeypatch, fault):
    reads = []

    def decode(columns, request, real=inbox._decode):
        path, ahead = request[0].path, threading.current_thread() is not threading.main_thread()
        reads.append((path.name, ahead))
        result = real(columns, request)
        if (path.name, ahead) == ("1.csv", True):
            if fault is OSError:
                full()
            if fault is InputError:
                return InputError("a passing fault")
            write_csv(path, [cycle_time(1), cycle_time(1) + HOUR])
        return result

    monkeypatch.setattr(inbox, "_decode", decode)
    firstguess.run(**keys)
    assert reads == [("0.csv", True), ("1.csv", True), ("1.csv", False), ("2.csv", True)]
    used = list_cycles(keys["out"])[1].record()["counts"]["used"]
    assert used == STATIONS * (2 if fault == "changes" else 1)


def test_a_hook_may_bring_the_next_cycle_its_files(keys, tmp_path):
    late = (tmp_path / "obs" / "1.csv").rename(tmp_path / "late.csv")
    copy = "import shutil, sys; shutil.copy(*sys.argv[1:3])"
    firstguess.run(**keys, hook=[sys.executable, "-c", copy, late, tmp_path / "obs"])
    assert made(keys["out"]) == names(0, 1, 2)


def test_the_page_finds_the_maps_of_all_but_the_last_cycle_drawn(keys, monkeypatch):
    drawn = []

    def draw(folder, real=maps._draw):
        drawn.append((folder.name, threading.current_thread() is threading.main_thread()))
        return real(folder)

    monkeypatch.setattr(maps, "_draw", draw)
    firstguess.run(**keys | {"report": True})
    assert drawn == list(zip(names(0, 1, 2), (False, False, True), strict=True))
