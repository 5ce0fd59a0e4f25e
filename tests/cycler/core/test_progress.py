"""Progress as log lines, and as bars on a terminal."""

import json
import logging
import os
import subprocess
import sys
from contextlib import suppress

import pytest

from firstguess.core import progress
from firstguess.core.progress import Task, track
from support.progress import watching


@pytest.fixture
def clock(monkeypatch, caplog):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    caplog.set_level(logging.INFO, "firstguess")
    return now


def test_long_work_logs_its_time_left_once_a_minute(clock, caplog):
    for _ in track(range(10), "cycles", 10):
        clock[0] += 30
    assert caplog.messages == [
        "cycles: 2 of 10, about 4 min left",
        "cycles: 4 of 10, about 3 min left",
        "cycles: 6 of 10, about 2 min left",
        "cycles: 8 of 10, about 60 s left",
    ]


@pytest.mark.parametrize(
    ("task", "line"),
    [
        (Task("resumed", 9000, done=5000), "resumed: 6,000 of 9,000, about 3.0 h left"),
        (Task("no length", None, 2_499_000, in_bytes=True), "no length: 2.5 MB"),
    ],
)
def test_the_time_left_comes_from_this_runs_pace(task, line, clock, caplog):
    with task:
        clock[0] += 3600
        task.advance(1000)
    assert caplog.messages == [line]


def test_a_display_replaces_the_log_and_is_cleared_by_a_failure(clock, caplog):
    with watching() as display, pytest.raises(ZeroDivisionError):
        for number in track([2, 1, 0], "divisions", 3):
            clock[0] += 100 / number
    assert (display.last, display.open) == ({"divisions": "2 of 3"}, set())
    assert not caplog.messages


def test_a_terminal_gets_bars_and_a_pipe_gets_only_the_result():
    screen, terminal = os.openpty()
    words = ["twin", "lorenz96", "--method", "letkf", "--cycles", "7", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "firstguess", *words],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "120"},
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # which is how Linux says that the other end has closed
            while chunk := os.read(screen, 1 << 16):
                shown += chunk
        os.close(screen)
        assert json.load(process.stdout)["cycles"] == 7
    assert b"cycles" in shown and b" of 7" in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # The cursor is back.
