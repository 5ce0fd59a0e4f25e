"""Fields that no analysis makes, such as sea temperature, from the files that the user names."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

import torch

from firstguess.config.timetable import HOUR
from firstguess.core import health
from firstguess.core.fields import as_state
from firstguess.inputs import patterns
from firstguess.inputs.catalogue import Version, version_of
from firstguess.store.layout import iso
from firstguess_obsproc.channels import Channel, Channels, parse_channels
from firstguess_obsproc.errors import InputError, first_and_more
from firstguess_obsproc.fields import Archive
from firstguess_obsproc.fields.archive import describe, index, is_zarr
from firstguess_obsproc.fields.gfs import gfs_series
from firstguess_obsproc.fields.messages import GribMessage
from firstguess_obsproc.grid import Grid

log = logging.getLogger(__name__)

# These change over days, so an older field will do. Any other must be valid at the very time.
SLOW = parse_channels(["sst", "sic", "sd", "swvl1", "swvl2", "stl2"])
# The sea and the land, which a forecast cannot keep true. Cloud and rain are the model's own.
BOUNDARY = (*SLOW, *parse_channels(["skt", "stl1"]))

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Field:
    values: torch.Tensor  # (1, lat, lon)
    time: datetime
    origin: str


@dataclass(frozen=True)
class _Offer:
    channels: frozenset[Channel] = frozenset()
    times: tuple[datetime, ...] = ()


def latest_fields(
    entries: Sequence[Path],
    channels: Channels,
    time: datetime,
    grid: Grid,
    max_age: timedelta,
    warn: Warn,
) -> dict[Channel, Field]:
    """The newest sound field of each channel that may stand for `time`, and is not later.

    `entries` are files, folders, globs and strftime templates. `warn` is told of a field that is
    unsound or too old, and of an entry that holds none of the channels.
    """
    if not channels:
        return {}
    hours = [time - n * HOUR for n in range(max_age // HOUR + 1)]
    files: dict[Path, _Offer] = {}
    for entry in entries:
        listed = {path: _offer(path) for path in _expand(entry, hours)}
        useful = {path: held for path, held in listed.items() if held.channels & set(channels)}
        if not useful:
            warn(f"{entry}: no readable file there has {describe(channels)} for {iso(time)}")
        files |= useful

    fields: dict[Channel, Field] = {}
    recent = {t for held in files.values() for t in held.times if time - max_age <= t <= time}
    for valid in sorted(recent, reverse=True):
        wanted = [c for c in channels if c not in fields and (c in SLOW or valid == time)]
        paths = [
            path
            for path, held in files.items()
            if valid in held.times and held.channels.intersection(wanted)
        ]
        if paths:
            fields |= _sound_fields(paths, wanted, valid, grid, warn)

    offered = {channel for held in files.values() for channel in held.channels}
    if stale := [c for c in channels if c in SLOW and c in offered and c not in fields]:
        warn(
            f"no file has a usable {describe(stale)} from the "
            f"{max_age / timedelta(days=1):g} days up to {iso(time)}"
        )
    return fields


def _sound_fields(
    paths: Sequence[Path], channels: Sequence[Channel], time: datetime, grid: Grid, warn: Warn
) -> dict[Channel, Field]:
    fields = {}
    try:
        archive = _open(paths)
    except InputError as error:  # It has changed since it was listed.
        warn(f"passed over {error}")
        return {}
    held = archive.channels_at(time)
    for channel in (channel for channel in channels if channel in held):
        try:
            state = as_state(archive.read(time, (channel,), grid))
        except InputError as error:
            warn(f"passed over {error}")
            continue
        if faults := health.faults(state):
            warn(f"passed over {archive.name}: {faults[0]} at {iso(time)}; check its units")
        else:
            fields[channel] = Field(state.values[:, 0], time, archive.name)
    return fields


def _expand(entry: Path, hours: Iterable[datetime]) -> list[Path]:
    """As for observations, but a Zarr store counts as one file."""
    if is_zarr(entry):
        return [entry]
    files = (path for path in patterns.expand(entry, hours) if path.suffix != ".idx")
    return sorted({next(filter(is_zarr, reversed(path.parents)), path) for path in files})


def _open(paths: Sequence[Path]) -> Archive:
    series = [one for one in index(paths, carried=True) if not one.spread]
    gribs = {
        one.path for one in series if isinstance(next(iter(one.places.values()))[0], GribMessage)
    }
    series += [one for path in sorted(gribs) for one in gfs_series(path)]
    return Archive(first_and_more(paths), series)


def _offer(path: Path) -> _Offer:
    # A store grows without a change to its folder, so its times are never remembered.
    return _scan(path) if path.is_dir() else _scan_once(path, version_of(path))


@lru_cache(maxsize=2**16)
def _scan_once(path: Path, version: Version) -> _Offer:
    return _scan(path)


def _scan(path: Path) -> _Offer:
    try:
        archive = _open([path])
    except InputError as error:
        log.warning("passed over %s", error)
        return _Offer()
    return _Offer(frozenset(archive.channels), archive.times)
