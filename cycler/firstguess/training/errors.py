"""The error statistics that a run has learned, for other runs to start from."""

from __future__ import annotations

from pathlib import Path

from firstguess.covariance.statistics import Statistics, write_statistics
from firstguess.store.reading import open_cycles
from firstguess.training.plan import Scores
from firstguess_obsproc.errors import InputError


def save_errors(directory: Path, out: Path) -> Scores:
    learned = Statistics.from_memory(open_cycles(directory)[-1].restart().memory)
    if not (learned and learned.cycles >= 0.5):
        raise InputError(f"{directory}: has learned no errors yet; run it further")
    write_statistics(out, learned, {"run": directory.name})
    return {"learned from": {"cycles": learned.cycles}}
