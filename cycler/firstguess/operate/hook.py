"""The user's program that runs after each cycle."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
from collections.abc import Sequence

from firstguess.store.layout import name_of
from firstguess.store.reading import StoredCycle
from firstguess_obsproc.errors import InputError


def check_hook(command: Sequence[str]) -> None:
    if command and not shutil.which(command[0]):
        raise InputError(
            f"hook: {command[0]!r} is not a program that can be run. Give its full path, and "
            "its arguments as further items of a list: [/path/to/program, argument]"
        )


def run_hook(command: Sequence[str], cycle: StoredCycle, seconds: float) -> str | None:
    """What went wrong, if anything. No shell sees the arguments."""
    name = name_of(cycle.time)
    facts = {"FIRSTGUESS_CYCLE": name, "FIRSTGUESS_STATUS": cycle.record()["status"]}
    try:
        process = subprocess.Popen(
            [*command, cycle.path.absolute()],
            stdin=subprocess.DEVNULL,
            env=os.environ | facts,
            process_group=0,  # so that its children can be stopped with it
        )
    except OSError as error:
        return f"the hook for {name} did not start: {error.strerror}"
    try:
        code = process.wait(seconds)
    except subprocess.TimeoutExpired:
        return f"the hook for {name} was killed after {seconds:g} s; raise hook_seconds"
    finally:
        if process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    return f"the hook for {name} exited with {code}" if code else None
