"""The fields and stations of a few cycles, packed for the page's maps."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import safe_open

from firstguess.store.layout import ANALYSIS, BACKGROUND, FEEDBACK, SPREAD
from firstguess.verify.columns import Columns, has_fate, layer_of, read_columns
from firstguess.verify.history import CycleEntry, History
from firstguess.verify.labels import (
    PLATFORMS,
    field_label,
    platform_of,
    quantity_observing,
    shown_fields,
    stamp,
)
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Archive, open_archive
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.qc import Fate
from firstguess_obsproc.thermo import ZERO_CELSIUS

Json = dict[str, Any]

_FINEST = 1.5  # degrees
_LATEST, _EARLIER = 8, 16  # how many cycles get maps, at most
_FILES = (BACKGROUND, ANALYSIS, SPREAD, FEEDBACK)
_MARKED = (  # the fates of each sign on a map of stations
    (Fate.USED,),
    (Fate.WITHHELD,),
    (Fate.RANGE, Fate.BACKGROUND, Fate.BUDDY),
)


def cycle_maps(run: History, room: int) -> list[Json]:
    """Oldest first. They take up to `room` bytes, but the latest is always there."""
    maps: dict[datetime, Json] = {}
    for cycle in _by_priority(run):
        if cycle.status == "unreadable":
            continue
        try:
            digest = run.cache.get("maps", cycle.identity(*_FILES), partial(_draw, cycle.path))
        except InputError as error:
            cycle.warnings.append(f"no maps: {error}")
            continue
        if (room := room - len(digest)) < 0 and maps:
            break
        maps[cycle.time] = json.loads(digest) | {"time": stamp(cycle.time), "status": cycle.status}
    return [maps[time] for time in sorted(maps)]


def land_map() -> Json:
    """Straight from the terrain's bundle, because `core.terrain` imports torch."""
    with safe_open(Path(__file__).parents[1] / "data" / "terrain.safetensors", "np") as file:
        grid = Grid(**json.loads(file.metadata()["firstguess"])["grid"])
        land = file.get_tensor("land").astype(np.float32)
    return {"grid": _axes(grid), "fraction": _quantised(land, 255)}


def open_fields(folder: Path) -> list[Archive]:
    """A cycle's background, analysis and spread."""
    return [open_archive(folder / name, spread=name == SPREAD) for name in _FILES[:3]]


def _by_priority(run: History) -> list[CycleEntry]:
    """The latest, then others at even steps from the run's start, which stay put as it grows."""
    earlier, stride = run.cycles[:-_LATEST], timedelta(hours=1)
    while len(earlier) > _EARLIER:
        stride *= 2
        earlier = [cycle for cycle in earlier if not (cycle.time - run.start) % stride]
    return [*earlier, *run.cycles[-_LATEST:]][::-1]


def _draw(folder: Path) -> bytes:
    archives = open_fields(folder)
    channels = shown_fields(archives[0].stored_at(archives[0].times[0]))
    grid = archives[0].grid if archives[0].grid.spacing >= _FINEST else Grid.regular(_FINEST)
    states = [archive.read(None, channels, grid).values for archive in archives]

    table = read_columns(folder, ["report_type", "lat", "lon", "pressure"])
    table["layer"] = layer_of(table["pressure"])
    row, column = (np.nan_to_num(angle) for angle in (90 - table["lat"], table["lon"] % 360))
    table["cell"] = row.clip(0, 179).astype(int) * 360 + column.clip(0, 359).astype(int)
    used = has_fate(table, Fate.USED)
    platform = platform_of(table["report_type"], table["variable"])
    coverage = _bit_maps([table["cell"][used & (platform == n)] for n in range(len(PLATFORMS))])

    fields = {}
    for channel, background, analysis, spread in zip(channels, *states, strict=True):
        label = field_label(channel)
        celsius = label.unit == "K"
        fields[channel.name] = {
            "name": label.name,
            "unit": label.unit,
            "analysisUnit": "°C" if celsius else label.unit,
            "analysis": _quantised(analysis * label.scale - ZERO_CELSIUS * celsius, 1023),
            "increment": _quantised((analysis - background) * label.scale, 255),
            "spread": _quantised(spread * label.scale, 255),
            "stations": _stations(table, channel),
        }
    return json.dumps({"grid": _axes(grid), "fields": fields, "coverage": coverage}).encode()


def _stations(table: Columns, channel: Channel) -> str:
    """Where this variable was observed near this level."""
    rows = table["quantity"] == quantity_observing(channel)
    if channel.level:
        rows &= table["layer"] == layer_of(np.array([100.0 * channel.level]))
    cell, fate = table["cell"][rows], table["fate"][rows]
    return _bit_maps([cell[np.isin(fate, fates)] for fates in _MARKED])


def _bit_maps(cells: Sequence[NDArray[np.intp]]) -> str:
    """For each list of cells, a bit for each one-degree box from 90 N and 0 E."""
    marked = np.zeros((len(cells), 180 * 360), bool)
    for boxes, chosen in zip(marked, cells, strict=True):
        boxes[chosen] = True
    return _deflated(np.packbits(marked, bitorder="little"))


def _quantised(values: NDArray[np.floating], steps: int) -> Json:
    """Whole steps above the lowest value, each as its difference from the one before."""
    low, *usual, high = np.percentile(values, [0, 0.5, 99.5, 100]).tolist()
    unit = (high - low) / steps
    counts = np.rint((values.ravel() - low) / (unit or 1))
    changes = np.diff(counts, prepend=0).astype("<i2")
    return {"low": low, "high": high, "usual": usual, "unit": unit, "data": _deflated(changes)}


def _deflated(array: NDArray[np.integer]) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 4)).decode()


def _axes(grid: Grid) -> Json:
    return {"lat": grid.lat.round(3).tolist(), "west": grid.lon[0], "columns": grid.lon.size}
