"""What the kernel benchmarks share: timing, memory, the machine's peaks, and the report's lines."""

from __future__ import annotations

import gc
import math
import re
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch

from firstguess_kernels.backend import return_freed_memory

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
TITLES = ("Case", "Result", "Baseline", "Its time", "Speed-up", "Bandwidth", "Arithmetic")
Work = Callable[[], object]


def once(work: Work) -> float:
    """Seconds for one call. For slow baselines: warm them on a small case first."""
    torch.get_device_module(DEVICE).synchronize()
    start = time.perf_counter()
    work()
    torch.get_device_module(DEVICE).synchronize()
    return time.perf_counter() - start


def timed(work: Work, seconds: float = 1.0) -> float:
    """The median of three calls or more, after one to warm up."""
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        times.append(once(work))
    return statistics.median(times)


def memory(work: Work) -> float:
    """The most bytes that one call adds to those in use. NaN where the system does not tell."""
    gc.collect()
    if DEVICE == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    try:
        return_freed_memory()  # Or the call would reuse freed pages, unseen.
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    except OSError:
        return math.nan
    before = _high_water()
    work()
    return _high_water() - before


def _high_water() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0])


@cache
def bandwidth() -> float:
    """Bytes a second, read and written, of an in-place sum of arrays far larger than the caches."""
    a, b = torch.ones(2, 2**26, device=DEVICE)
    return 3 * a.nbytes / min(once(lambda: a.add_(b)) for _ in range(8))


@cache
def arithmetic() -> float:
    """Float32 operations a second in a large matrix product."""
    size = 2048 if DEVICE == "cpu" else 8192
    a, b, out = torch.ones(3, size, size, device=DEVICE)
    return 2 * size**3 / min(once(lambda: torch.mm(a, b, out=out)) for _ in range(8))


@dataclass(frozen=True)
class Speed:
    """A kernel against a baseline, with the least work that the kernel has to do."""

    case: str
    seconds: float
    against: str
    baseline_seconds: float  # NaN if the baseline cannot run here
    target: float | None = None
    bytes_moved: float = 0
    operations: float = 0

    @property
    def needed(self) -> float:
        """The targets are a CPU's. On a GPU a kernel has only to beat torch.compile."""
        return (self.target or 0) if DEVICE == "cpu" else float(self.against == "torch.compile")

    @property
    def met(self) -> bool:
        return not self.baseline_seconds / self.seconds < self.needed

    def cells(self) -> list[str]:
        ratio = f"{self.baseline_seconds / self.seconds:,.1f}"
        ratio += f" (needs {self.needed:g})" if self.needed else ""
        digits = 1 if DEVICE == "cpu" else 2
        theirs = [f"{self.baseline_seconds * 1e3:,.{digits}f} ms", ratio]
        return [
            *(self.case.strip(), f"{self.seconds * 1e3:,.{digits}f} ms", self.against),
            *(["not run", ""] if math.isnan(self.baseline_seconds) else theirs),
            f"{self.bytes_moved / self.seconds / bandwidth():.0%}" if self.bytes_moved else "",
            f"{self.operations / self.seconds / arithmetic():.0%}" if self.operations else "",
        ]


@dataclass(frozen=True)
class Figure:
    """Any other measurement."""

    case: str
    text: str
    met: bool = True

    def cells(self) -> list[str]:
        return [self.case.strip(), self.text, *[""] * (len(TITLES) - 2)]


def scaling(case: str, prepare: Callable[[int], Work]) -> Figure:
    """Time and memory of `prepare(1)` and of `prepare(10)`, which is ten times its size."""
    (short, small), (long, large) = (
        (timed(work, 0.3), memory(work)) for work in map(prepare, (1, 10))
    )
    return Figure(
        case,
        f"ten times the size: {short * 1e3:.1f} to {long * 1e3:.1f} ms ({long / short:.1f}x), "
        f"{small / 1e6:.0f} to {large / 1e6:.0f} MB",
    )


Row = Callable[[], Iterator[Speed | Figure]]
