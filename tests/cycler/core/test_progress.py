"""Progress as log lines, and as bars on a terminal."""

import json
import logging
import os
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

from firstguess.core.progress import Task, track


@pytest.fixture
def clock(monkeypatch, caplog):
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    caplog.set_level(logging.INFO, "firstguess")
    return now


def test_long_work_logs_its_time_left_once_a_minute(clock, caplog, capsys):
    for _ in track(range(7), "cycles", 7):
        clock[0] += 30
    expected = ["2/7 [01:00<02:30", "4/7 [02:00<01:30", "6/7 [03:00<00:30"]
    assert all(part in line for part, line in zip(expected, caplog.messages, strict=True))
    assert all(line.startswith("cycles:") and line.isprintable() for line in caplog.messages)
    assert not capsys.readouterr().err


def test_the_time_left_comes_from_this_runs_pace(clock, caplog):
    with Task("resumed", 9000, done=5000) as task, Task("quiet", 9, logged=False) as quiet:
        clock[0] += 3600
        task.advance(1000)
        quiet.advance()
    (line,) = caplog.messages
    assert "6000/9000 [1:00:00<3:00:00" in line


def test_a_terminal_gets_bars_and_a_pipe_gets_only_the_result():
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    words = ["twin", "lorenz96", "--method", "letkf", "--cycles", "7", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "firstguess", *words],
        stdout=subprocess.PIPE,
        stderr=terminal,
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # which is how Linux says that the other end has closed
            while chunk := os.read(screen, 1 << 16):
                shown += chunk
        os.close(screen)
        assert json.load(process.stdout)["cycles"] == 7
    assert b"cycles:" in shown and b"0/7" in shown
