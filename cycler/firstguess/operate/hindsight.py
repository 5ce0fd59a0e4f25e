"""Earlier cycles' forecasts, against the observations of this one."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import pyarrow.compute as pc

from firstguess.config.run import Config
from firstguess.core.fields import as_state
from firstguess.core.state import State
from firstguess.cycling.cycle import Cycle
from firstguess.cycling.memory import recall
from firstguess.cycling.system import System
from firstguess.observing.departures import as_array
from firstguess.observing.instruments import operator_for
from firstguess.store.layout import ANALYSIS, FORECAST, name_of
from firstguess.store.reading import StoredCycle
from firstguess.verify.forecasts import Row, score
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive


def score_forecasts(config: Config, system: System, cycle: Cycle, warnings: list[str]) -> list[Row]:
    """At the used reports.

    Persistence is the analysis that the forecast began from. Like O-A, each departure is O-B plus
    the background's difference from the field, which allows for a report's own time and its bias.
    """
    used = pc.equal(cycle.feedback["fate"], "used").to_numpy()
    earlier = list(_earlier(config, system, cycle, warnings))
    if not (used.any() and earlier):
        return []
    table, background = cycle.observations[used], cycle.background.select(system.channels)
    operator = operator_for(table, background, recall(system, cycle.restart.memory).terrain)
    omb = cycle.feedback["omb"].to_numpy()[used]
    observed = omb + as_array(operator(background.values)[0])
    rows = []
    for hours, fields in earlier:
        misses = {name: observed - as_array(operator(f.values)[0]) for name, f in fields.items()}
        misses["background"] = omb
        known = np.isfinite(list(misses.values())).all(0)
        rows += score(hours, table[known], {name: miss[known] for name, miss in misses.items()})
    return rows


def _earlier(
    config: Config, system: System, cycle: Cycle, warnings: list[str]
) -> Iterator[tuple[int, dict[str, State]]]:
    """For each lead, the forecast that is valid now and the analysis that it began from."""
    time = cycle.analysis.time
    for hours in config.forecast_hours:
        start = time - timedelta(hours=hours)
        old = StoredCycle(config.out / name_of(start), start)
        if not (old.path / FORECAST).is_file():
            continue
        try:
            forecast, analysis = (open_archive(old.file(name)) for name in (FORECAST, ANALYSIS))
            if time in forecast.times:
                valid = {
                    "forecast": forecast.read(time, system.channels, system.grid),
                    "persistence": analysis.read(start, system.channels, system.grid),
                }
                yield hours, {name: as_state(fields) for name, fields in valid.items()}
        except InputError as error:  # A score is not worth stopping a run for.
            warnings.append(f"the {hours} h forecast was not scored: {error}")
