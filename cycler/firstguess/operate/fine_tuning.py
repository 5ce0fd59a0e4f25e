"""Fine-tuning a run's model on its reanalysis, and the replay that the new weights must win.

A lower loss proves little, for where nothing is observed a reanalysis is the old model's own work.
"""

from __future__ import annotations

import logging
import zlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from firstguess.config.cycle import CycleSettings
from firstguess.config.training import TrainSettings
from firstguess.core.errors import RunError
from firstguess.core.progress import track
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.forecast.learned import WEIGHTS
from firstguess.operate.replay import observations_of, settings_of, with_lists_of
from firstguess.store.layout import RESTART, name_of, sha256
from firstguess.store.reading import StoredCycle, open_cycles
from firstguess.training.analyses import SPIN_UP, Reanalysis
from firstguess.training.forecast import tuning_plan
from firstguess.training.loop import process_group
from firstguess.training.plan import Scores, checkpoint_of, execute
from firstguess.training.run import check_out, periods
from firstguess.verify.places import ZONES, zone_of
from firstguess.verify.sums import GROSS
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Floats

log = logging.getLogger(__name__)

_ONE_IN = 10  # stations that the replays withhold, besides the run's own


def fine_tune(run: Path, settings: TrainSettings) -> Scores:
    """Weights that lose stay in the checkpoint, from which longer `stages` go on."""
    check_out(settings.out)
    data = Reanalysis(run, settings)
    cycles, first = _trial(open_cycles(run), data.held_out)
    old, checkpoint = settings_of(cycles[-1]), checkpoint_of(settings.out)

    def finish() -> Scores:
        new = old.model_copy(update={"weights": checkpoint})
        before, after = (_misses(one, cycles, first) for one in (old, new))
        return plan.finish() | {"withheld": _verdict(after / before, checkpoint)}

    with process_group(settings) as group:
        plan = tuning_plan(data, settings, group)
        source = {"run": run.name, "tuned_from": sha256(data.weights or WEIGHTS)} | periods(data)
        return execute(replace(plan, finish=finish), settings, group, source)


def _trial(
    cycles: Sequence[StoredCycle], held_out: Sequence[datetime]
) -> tuple[list[StoredCycle], datetime]:
    """A cycle with a restart and those to make again from it, and the first time to score."""
    if not held_out:
        raise InputError("no time is held out, so new weights cannot be tried: lower hold_out_from")
    cycles = [cycle for cycle in cycles if cycle.time <= held_out[-1]]
    kept = [cycle.time for cycle in cycles if (cycle.path / RESTART).is_file()]
    early = [time for time in kept if time + SPIN_UP <= held_out[0]]
    start = max(early, default=min(kept, default=held_out[-1]))
    first = max(start + SPIN_UP, held_out[0])
    if not any(cycle.time >= first and cycle.is_analysed() for cycle in cycles):
        raise InputError(
            f"the run cannot be replayed from {name_of(held_out[0])} to {name_of(held_out[-1])}, "
            f"which is held out; it needs analyses then, and a restart {SPIN_UP.days} days earlier"
        )
    return [cycle for cycle in cycles if cycle.time >= start], first


def _misses(settings: CycleSettings, cycles: Sequence[StoredCycle], first: datetime) -> Floats:
    """(zone,): the background's mean absolute departure at withheld stations, in their errors."""
    # Under a new identity both learn their errors and the model's bias afresh, as a run would.
    built, restart = build_system(settings, identity="on trial"), cycles[0].restart()
    sums, counts = np.zeros((2, len(ZONES)))
    title = f"replaying with {settings.weights or 'the bundled weights'}"
    for stored in track(cycles[1:], title, len(cycles) - 1):
        table, files = observations_of(stored)
        names = filter(None, table.station.unique().to_pylist())
        chosen = {name for name in names if zlib.crc32(name.encode()) % _ONE_IN == 0}
        system = with_lists_of(stored, built)
        system = replace(system, withheld=system.withheld | chosen)
        with reproducible(settings.device):
            cycle = run_cycle(system, stored.time, restart, table, files)
        restart, rows = cycle.restart, cycle.feedback
        if stored.time >= first:
            rows = rows.filter(pc.equal(rows["fate"], "withheld"))
            lat, omb, error = (np.asarray(rows[name]) for name in ("lat", "omb", "error"))
            sums += np.bincount(zone_of(lat), np.minimum(np.abs(omb) / error, GROSS), len(ZONES))
            counts += np.bincount(zone_of(lat), minlength=len(ZONES))
    return np.asarray(sums / np.where(counts, counts, np.nan))


def _verdict(ratios: Floats, checkpoint: Path) -> dict[str, float]:
    """The new weights' errors over the old ones', in the zones that have withheld stations."""
    scored = {zone: float(x) for zone, x in zip(ZONES, ratios, strict=True) if np.isfinite(x)}
    if not scored:
        raise RunError(f"{checkpoint}: not accepted, for no station could be withheld to try it at")
    listed = ", ".join(f"{zone} {ratio:.3f}" for zone, ratio in scored.items())
    listed = f"at withheld stations, the background's error over the old one is: {listed}"
    if max(scored.values()) >= 1:
        raise RunError(f"{checkpoint}: not accepted, for {listed}. Keep the old weights")
    log.info("%s", listed)
    if untried := [zone for zone in ZONES if zone not in scored]:
        log.warning("the new weights were not tried in the %s", " or the ".join(untried))
    return scored
