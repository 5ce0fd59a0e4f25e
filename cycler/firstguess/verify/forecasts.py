"""The scores of a run's longer forecasts, summed over its cycles."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from firstguess.verify.history import Run
from firstguess.verify.labels import QUANTITIES, quantity_of
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Variable

FIELDS = ("forecast", "persistence", "background")


def forecast_errors(run: Run) -> dict[tuple[int, int], tuple[int, Floats]]:
    """By quantity and lead: the count of reports, and each field's error in the report's units."""
    sums: dict[tuple[int, int], Floats] = defaultdict(lambda: np.zeros(1 + len(FIELDS)))
    for cycle, scored in zip(run.cycles, run.scored, strict=True):
        for row in cycle.record.get("forecasts", []) if scored else []:
            kind = np.array([Variable[row["variable"].upper()]]), np.array([row["surface"]])
            key = int(quantity_of(*kind)[0]), row["hours"]
            sums[key] += row["count"] * np.square([1, *(row[name] for name in FIELDS)])
    return {
        key: (round(own[0]), QUANTITIES[key[0]].scale * np.sqrt(own[1:] / own[0]))
        for key, own in sorted(sums.items())
    }
