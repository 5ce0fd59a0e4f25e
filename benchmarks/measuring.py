"""What the benchmarks of whole programs share: their cost, and tables."""

from __future__ import annotations

import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("cycler", "obsproc", "kernels")
COST = ("Seconds", "Processor seconds", "Peak memory, GB")


@dataclass(frozen=True)
class Cost:
    seconds: float
    processor: float
    gigabytes: float

    def cells(self) -> list[str]:
        return [f"{self.seconds:.1f}", f"{self.processor:.1f}", f"{self.gigabytes:.2f}"]


def environment(*folders: str) -> dict[str, str]:
    """With this checkout's packages, wherever firstguess is installed, and these folders."""
    paths = [*(str(ROOT / name) for name in PACKAGES), *folders, os.getenv("PYTHONPATH")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def run(*arguments: object, **variables: str) -> Cost:
    """The cost of Python with these arguments, start-up included."""
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    with (
        subprocess.Popen(command, env=environment() | variables, stdout=sys.stderr) as process,
        watching(process.pid) as samples,
    ):
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        raise SystemExit(f"this failed: {' '.join(command)}")
    largest = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Cost(seconds, usage.ru_utime + usage.ru_stime, max(largest, *samples))


@contextmanager
def watching(pid: int) -> Iterator[list[float]]:
    """Samples, five a second, of the gigabytes that a process and all its descendants hold."""
    import psutil  # The GPU's check must run without it.

    samples, done, root = [0.0], threading.Event(), psutil.Process(pid)

    def watch() -> None:
        while not done.wait(0.2):
            with suppress(psutil.Error):
                family = (root, *root.children(recursive=True))
                samples.append(sum(process.memory_info().rss for process in family) / 1e9)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def heading(*titles: str) -> None:
    """Begin a table in Markdown."""
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
