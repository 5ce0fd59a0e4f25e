"""GRIB fields sampled as observations, such as another centre's analysis."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.readers.containers import Member
from firstguess_obsproc.readers.decoded import (
    MAX_ROWS,
    Counts,
    Decoded,
    Span,
    Window,
    to_numpy,
    touches,
)
from firstguess_obsproc.readers.isolation import decode_apart
from firstguess_obsproc.readers.levels import Levels, Measured, tabulate
from firstguess_obsproc.thermo import GRAVITY

if TYPE_CHECKING:
    from firstguess_obsproc.fields import Archive, Fields

SPACING = 2.5  # degrees; closer points of an analysis share their errors
TOP = 10  # hPa

_VARIABLES = {
    "t": Variable.T,
    "q": Variable.Q,
    "u": Variable.U,
    "v": Variable.V,
    "z": Variable.GH,
    "t2m": Variable.T,
    "u10m": Variable.U,
    "v10m": Variable.V,
    "msl": Variable.MSL,
}


def read(member: Member, window: Window | None) -> Decoded:
    return decode_apart(member.name, [member.data], _sample, window)


def spans(member: Member) -> set[Span]:
    return decode_apart(member.name, [member.data], _spans)


def _spans(path: Path) -> set[Span]:
    return {(time, time) for time in _open(path).times}


def _sample(path: Path, window: Window | None) -> Decoded:
    archive, counts, rows = _open(path), Counts(), 0
    tables = []
    for time in archive.times:
        by_level: dict[int | None, list[Channel]] = defaultdict(list)
        for channel in archive.channels_at(time) if touches((time, time), window) else ():
            (counts.used if _wanted(channel) else counts.skipped)[f"GRIB {channel.variable}"] += 1
            if _wanted(channel):
                by_level[channel.level].append(channel)
        for channels in by_level.values():
            tables.append(_sample_level(archive.read(time, tuple(channels)), counts))
            if (rows := rows + len(tables[-1])) > MAX_ROWS:
                raise InputError(f"{path}: gives over {MAX_ROWS:,} values; split it by time")
    return Decoded(Observations.concatenate(tables), counts)


def _open(path: Path) -> Archive:
    from firstguess_obsproc.fields import open_archive  # loads ecCodes

    archive = open_archive(path)
    if not any(map(_wanted, archive.channels)):
        raise InputError(
            f"{path}: has none of {', '.join(_VARIABLES)} between the surface and {TOP} hPa; "
            "give a file with some"
        )
    return archive


def _wanted(channel: Channel) -> bool:
    return channel.variable in _VARIABLES and (channel.level is None or channel.level >= TOP)


def _sample_level(fields: Fields, counts: Counts) -> Observations:
    rows, columns = _points(fields.grid)
    level, size = fields.channels[0].level, len(rows)
    levels = Levels(
        time=np.full(size, to_numpy(fields.time)),
        station=pa.repeat("", size),
        platform=np.zeros(size),
        lat=fields.grid.lat[rows],
        lon=fields.grid.lon[columns] % 360,
        pressure=np.full(size, 100.0 * level if level else np.nan),
        elevation=np.full(size, np.nan),
        surface=np.full(size, level is None),
    )
    measured = {
        _VARIABLES[channel.variable]: Measured(values / (GRAVITY if channel.variable == "z" else 1))
        for channel, values in zip(fields.channels, fields.values[:, rows, columns], strict=True)
    }
    return tabulate(levels, measured, counts)


def _points(grid: Grid) -> tuple[Index, Index]:
    """The rows and columns of grid points that lie about `SPACING` apart, also near the poles."""
    rows, columns = [], []
    row_spacing = np.ptp(grid.lat) / max(grid.lat.size - 1, 1) or SPACING
    for row in range(0, grid.lat.size, max(round(SPACING / row_spacing), 1)):
        length = grid.lon.size * grid.spacing * np.cos(np.radians(grid.lat[row]))
        number = int(np.clip(round(length / SPACING), 1, grid.lon.size))
        rows.append(np.full(number, row))
        columns.append(np.arange(number) * grid.lon.size // number)
    return np.concatenate(rows), np.concatenate(columns)
