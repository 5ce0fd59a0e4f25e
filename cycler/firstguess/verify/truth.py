"""Errors against a reference archive, weighted by the cosine of latitude."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from math import ceil
from pathlib import Path

import numpy as np

from firstguess.verify.history import History
from firstguess.verify.labels import field_label, shown_fields, span
from firstguess.verify.maps import open_fields
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Archive
from firstguess_obsproc.fields.archive import describe
from firstguess_obsproc.grid import Floats, Grid
from firstguess_obsproc.regrid import covers

MAX_TIMES = 124

SCORES = ("background", "analysis", "background bias", "analysis bias", "spread")
RMS_SCORES, BIAS_SCORES = [0, 1, 4], [2, 3]  # places in SCORES


@dataclass(frozen=True)
class FieldErrors:
    """One field's, in the units that the report shows."""

    times: list[datetime]
    scores: Floats  # (time, score): root mean squares, and means for the biases

    def over(self, times: Sequence[datetime]) -> dict[str, float]:
        """Empty if none of these times was scored."""
        chosen = set(times)
        rows = self.scores[[time in chosen for time in self.times]]
        return {
            name: float(column.mean() if "bias" in name else np.sqrt(np.mean(column**2)))
            for name, column in zip(SCORES, rows.T, strict=True)
            if len(rows)
        }


Truth = dict[Channel, FieldErrors]


def score_runs(runs: Sequence[History], reference: Archive) -> list[Truth]:
    """A long period is sampled, at the same times for every run."""
    times = sorted({time for run in runs for time in run.times} & set(reference.times))
    if not times:
        held, wanted = (span(t[0], t[-1]) for t in (reference.times, runs[0].times))
        raise InputError(
            f"{reference.name}: is valid at {held}, at none of the cycles' times ({wanted}); "
            "give --truth for those"
        )
    stride = ceil(len(times) / MAX_TIMES) | 1  # An odd one visits every hour of the day.
    return [_score(run, reference, set(times[::-stride])) for run in runs]


def _score(run: History, reference: Archive, times: set[datetime]) -> Truth:
    rows: dict[Channel, dict[datetime, Floats]] = defaultdict(dict)
    for cycle in run.cycles:
        if cycle.time not in times or cycle.status == "unreadable":
            continue
        held = reference.channels_at(cycle.time)
        try:
            channels, grid, fields = _read(cycle.path, held, reference.grid)
        except InputError as error:
            cycle.warnings.append(f"not scored against the reference: {error}")
            continue
        if not channels:
            raise InputError(
                f"{reference.name}: holds {describe(held)}, and {cycle.path} holds none of them; "
                "give --truth with the run's fields"
            )
        background, analysis, spread = fields
        truth = reference.read(cycle.time, channels, grid).values
        errors = np.array([background, analysis]) - truth
        terms = np.array([*errors**2, *errors, spread**2]).mean(-1, dtype=float)
        means = np.average(terms, -1, np.cos(np.radians(grid.lat)))  # (score, channel)
        means[RMS_SCORES] **= 0.5
        for channel, scores in zip(channels, means.T, strict=True):
            rows[channel][cycle.time] = scores * field_label(channel).scale
    return {c: FieldErrors(list(row), np.array(list(row.values()))) for c, row in rows.items()}


def _read(folder: Path, held: Channels, reference: Grid) -> tuple[Channels, Grid, list[Floats]]:
    """The fields that the reference holds too, on the coarser grid, or on a regional one."""
    archives = open_fields(folder)
    grid, stored = archives[0].grid, archives[0].stored_at(archives[0].times[0])
    if grid.spacing < reference.spacing or not covers(reference, grid):
        grid = reference
    channels = shown_fields(channel for channel in stored if channel in held)
    fields = [a.read(None, channels, grid).values.astype(float) for a in archives if channels]
    return channels, grid, fields
