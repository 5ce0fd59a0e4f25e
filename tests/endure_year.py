"""Take `serve` through a year of small cycles under a simulated clock.

    python tests/endure_year.py [CYCLES]

Files come on time, late, too late, cut short or never. The wall clock is Helsinki's and is once
set back by hand, and the service is once down for 13 hours.
"""

import logging
import os
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median

import psutil

from firstguess.store.layout import RESTART
from firstguess.store.reading import list_cycles
from support.clock import Clock
from support.runs import HOUR, START, cut_short, cycle_time, deliver, names, settings

# Hours after the cycle's time at which its file is there in part, and whole. The cut-off is at 9.
ARRIVALS = {
    "on time": (None, 4),
    "late": (None, 8),
    "cut short, then whole": (4, 8),
    "too late": (None, 10),
    "cut short for ever": (4, None),
    "missing": (None, None),
}
# Allocators grow in a few steps and spikes. A leak would go on into the last quarter.
MAX_GROWTH, MAX_LATE_GROWTH_MB = 0.05, 2


class Feed:
    """Delivers files as the clock passes, and clears them away after a week."""

    def __init__(self, folder, kinds):
        self.folder = folder
        events = [
            (cycle_time(n) + hours * HOUR, n, action)
            for n, kind in enumerate(kinds)
            for action, hours in zip(
                ("part", "whole", "clear"), (*ARRIVALS[kind], 168), strict=True
            )
            if hours
        ]
        self.events = sorted(events, reverse=True)

    def advance(self, now):
        while self.events and self.events[-1][0] <= now:
            at, n, action = self.events.pop()
            path = deliver(self.folder, cycle_time(n), at=at)
            if action == "part":
                cut_short(path)
            elif action == "clear":
                path.unlink()


def endure(root, cycles):
    # Every kind comes early; the downtime falls among punctual files, so each outcome is known.
    kinds = ["on time"] * 4 + list(ARRIVALS)
    kinds += random.Random(0).choices(list(ARRIVALS), [15, 1, 1, 1, 1, 1], k=cycles - len(kinds))
    log = root / "hook.log"
    keys = settings(
        root,
        on_missing="forecast-only",
        hook=["sh", "-c", 'echo "$FIRSTGUESS_CYCLE" >> "$0"', log],
        schedule={"poll_seconds": 3 * 3600},
    )
    feed, clock = Feed(root / "obs", kinds), Clock(START)
    memory, set_back = [], [cycle_time(cycles // 2)]

    def before_waking():
        if set_back and clock.time >= set_back[0]:
            clock.time = set_back.pop() - 7 * HOUR
        feed.advance(clock.time)
        usage = psutil.Process().memory_info()
        memory.append(
            (usage.rss - usage.shared) / 1e6
        )  # less the libraries' pages, which come and go

    clock.serve(keys, START + 6 * HOUR, before_waking)
    clock.time += 13 * HOUR
    clock.serve(keys, cycle_time(cycles - 1) + 9 * HOUR, before_waking)

    stored = list_cycles(root / "out")
    assert log.read_text().split() == names(*range(cycles)), "a cycle was missed or repeated"
    assert [cycle.path.name for cycle in stored] == names(*range(cycles))
    for cycle, kind in zip(stored, kinds, strict=True):
        in_time = (ARRIVALS[kind][1] or 99) <= 9
        assert cycle.record()["status"] == ("analysed" if in_time else "forecast-only"), cycle
    restarts = sum((cycle.path / RESTART).exists() for cycle in stored)
    print(f"{cycles} cycles, each made once; {restarts} restarts kept")
    print(", ".join(f"{count} {kind}" for kind, count in Counter(kinds).most_common()))
    settled = memory[len(memory) // 10 :]
    print("MB at each tenth:", *(f"{size:.1f}" for size in settled[:: len(memory) // 10 or 1]))
    print(f"private memory: {settled[0]:.1f} MB after a tenth, {max(settled):.1f} MB at most")
    if cycles >= 1000:
        quarter = len(memory) // 4
        early, middle, late = (median(memory[k * quarter :][:quarter]) for k in (0, 2, 3))
        assert late < (1 + MAX_GROWTH) * early, "memory grows"
        assert late - middle < MAX_LATE_GROWTH_MB, "memory leaks"


if __name__ == "__main__":
    os.environ["TZ"] = "Europe/Helsinki"
    time.tzset()
    logging.basicConfig(level=logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        endure(Path(folder), int(sys.argv[1]) if sys.argv[1:] else 1460)
