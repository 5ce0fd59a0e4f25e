"""Analyses in the form that other people's models start from."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from firstguess.export import formats
from firstguess.export.analysis import load_analysis, on_grid
from firstguess.export.grids import named_grid
from firstguess.export.targets import TARGETS, Target
from firstguess.store.layout import RECORD, iso, name_of
from firstguess.store.reading import StoredCycle, open_cycle
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Archive, Fields, open_archive
from firstguess_obsproc.fields.archive import describe
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import Values

log = logging.getLogger(__name__)


def export(
    folder: Path,
    name: str,
    out: Path,
    *,
    member: int | None = None,
    fill: Sequence[Path] = (),
    grid: str | None = None,
) -> None:
    """Write a cycle's analysis for the target of this name. What it lacks is taken from `fill`."""
    target, cycle = TARGETS[name], open_cycle(folder)
    its_files = {RECORD, *cycle.record().get("files", ())}
    if out.resolve().parent == folder.resolve() and out.name in its_files:
        raise InputError(f"{out}: is one of the cycle's own files; choose another --out")
    if grid and target.exact:
        raise InputError(f"{name} has a fixed grid of {target.grid} degrees; leave out --grid")
    extra = open_archive(fill) if fill else None
    if extra and not any(cycle.time - lag in extra.times for lag in target.lags):
        when = iso(cycle.time)
        raise InputError(f"{extra.name}: holds nothing for {when}; --fill must be valid then")
    now = _analysis(cycle, member)
    wanted = target.channels + target.extension
    if not target.exact:
        wanted = tuple(dict.fromkeys(now.channels + wanted))
    grid = grid or target.grid
    new_grid, reduced = named_grid(grid) if grid else (now.grid, None)
    if reduced is not None and target.write is not formats.era5_grib:
        raise InputError(f"{name} cannot take a reduced grid; give --grid in degrees")

    by_time = {}
    for lag in target.lags:
        time = cycle.time - lag
        analysis = _earlier(cycle, time, member, extra) if lag else now
        by_time[time] = _gather(analysis, time, wanted, new_grid, target, extra)
    channels = _settle(name, target, wanted, by_time)
    times = [
        Fields(np.stack([fields.pop(channel) for channel in channels]), new_grid, channels, time)
        for time, fields in by_time.items()
    ]
    target.write(formats.Output(out, reduced), times)
    origin = "" if new_grid == now.grid else f", interpolated from a {now.grid}"
    log.info("%s: %d channels at %s%s", out, len(channels), " and ".join(map(iso, by_time)), origin)


def _analysis(cycle: StoredCycle, member: int | None) -> Fields:
    if cycle.record().get("status") == "forecast-only":
        log.warning("%s is forecast-only: no observations went into it", cycle.path)
    return load_analysis(cycle, member)


def _earlier(
    cycle: StoredCycle, time: datetime, member: int | None, extra: Archive | None
) -> Fields | None:
    """The run's analysis at an earlier time; None where the user's file stands in for it."""
    folder = cycle.path.resolve().parent / name_of(time)
    if folder.is_dir():
        return _analysis(StoredCycle(folder, time), member)
    if extra is None or time not in extra.times:
        raise InputError(
            f"{folder}: no such cycle, and this target needs {iso(time)} as well as "
            f"{iso(cycle.time)}; export a later cycle, or give that time with --fill"
        )
    return None


def _gather(
    analysis: Fields | None,
    time: datetime,
    wanted: Channels,
    grid: Grid,
    target: Target,
    extra: Archive | None,
) -> dict[Channel, Values]:
    fields = on_grid(analysis, wanted, grid, target.saturation) if analysis else {}
    if extra is None or len(fields) == len(wanted) or time not in extra.times:
        return fields
    offered = extra.channels_at(time)
    if taken := tuple(
        channel for channel in wanted if channel not in fields and channel in offered
    ):
        fields.update(zip(taken, extra.read(time, taken, grid).values, strict=True))
        log.info("%s: taken from %s: %s", iso(time), extra.name, describe(taken))
    return fields


def _settle(
    name: str, target: Target, wanted: Channels, by_time: dict[datetime, dict[Channel, Values]]
) -> Channels:
    """The channels to write, which are the same at every time. All others are named."""
    present = tuple(c for c in wanted if all(c in fields for fields in by_time.values()))
    if not target.exact:
        if missing := [channel for channel in wanted if channel not in present]:
            log.warning("missing for %s: %s; add them with --fill", name, describe(missing))
        if target.elsewhere:
            log.warning(
                "missing for %s, which must read them elsewhere: %s", name, target.elsewhere
            )
        if not present:
            raise InputError(f"no channel is there at every time that {name} needs")
        return present
    for time, fields in by_time.items():
        if missing := [channel for channel in target.channels if channel not in fields]:
            raise InputError(
                f"{name} needs {describe(missing)} at {iso(time)}, which the analysis lacks; "
                "name a file that has them with --fill"
            )
    return wanted if present == wanted else target.channels
