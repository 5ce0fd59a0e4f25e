"""What the benchmarks of whole programs share: the trees compared, their cost, and tables."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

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


def add_release(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--release", type=Path, help="a checkout to measure beside this one")


def trees(release: Path | None) -> dict[str, Path]:
    if release and not (release / "cycler/firstguess").is_dir():
        raise SystemExit(f"{release} is not a checkout of firstguess")
    return ({"The release": release.resolve()} if release else {}) | {"This tree": ROOT}


def environment_of(tree: Path) -> dict[str, str]:
    """Without the thread settings that importing firstguess left here, for a tree makes its own."""
    ours = getattr(sys.modules.get("firstguess"), "_BRIEF_SPINS", {})
    given = {name: value for name, value in os.environ.items() if ours.get(name) != value}
    return given | {"PYTHONPATH": os.pathsep.join(str(tree / name) for name in PACKAGES)}


def run(tree: Path, *arguments: object, **variables: str) -> Cost:
    """The cost of Python with these arguments and this tree's packages, start-up included."""
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    environment = environment_of(tree) | variables
    with (
        subprocess.Popen(command, env=environment, stdout=sys.stderr) as process,
        watching(process.pid) as samples,
    ):
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        raise SystemExit(f"this failed in {tree}: {' '.join(command)}")
    largest = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Cost(seconds, usage.ru_utime + usage.ru_stime, max(largest, *samples))


@contextmanager
def watching(pid: int) -> Iterator[list[float]]:
    """Samples, five a second, of the gigabytes that a process and all its descendants hold."""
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


def compare(case: str, costs: Sequence[Cost]) -> None:
    """Given the release's cost and then this tree's."""
    if len(costs) == 2:
        theirs, ours = costs
        print(
            f"\n{case}: {theirs.seconds / ours.seconds:.2f} times as fast as the release, "
            f"in {ours.gigabytes / theirs.gigabytes:.2f} of its memory."
        )
