"""A reanalysis as a Zarr store, which grows at its end.

Readers take the arrays' shapes from the consolidated metadata, which is written last. So a kill
leaves the store as long as it was.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from filelock import FileLock, Timeout

from firstguess.config.timetable import EPOCH
from firstguess.core.errors import RunError
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields
from firstguess_obsproc.fields.names import STANDARD_NAMES

FORMAT = 1

_HOUR = timedelta(hours=1)
_CHUNK = 2**16  # values, or else one field
_TIME = {"standard_name": "time", "units": f"hours since {EPOCH:%Y-%m-%d %H:%M:%S}"}
_SERIES: dict[str, dict[str, Any]] = {
    "time": _TIME | {"calendar": "proleptic_gregorian"},
    "spin_up": {"long_name": "whether its run had only just begun", "flag_values": [0, 1]}
    | {"flag_meanings": "settled spinning_up"},
    "source": {"long_name": "first bytes of the checksum of the filter's analysis"},
    "lag_hours": {"long_name": "hours of later cycles whose observations it has used"},
}
AXES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


@dataclass(frozen=True)
class Entry:
    """What the store says of one time, beside its fields."""

    time: datetime
    spin_up: bool
    source: int
    lag_hours: int


def cf_attributes(channel: Channel, spread: bool) -> dict[str, str]:
    attrs = {"standard_name": STANDARD_NAMES[channel.variable], "units": channel.units}
    if spread:
        attrs["cell_methods"] = "realization: standard_deviation"
    if channel.level:
        attrs["long_name"] = f"{attrs['standard_name']} at {channel.level} hPa"
    return attrs


class Store:
    """Get one from `open_store`."""

    def __init__(self, path: Path) -> None:
        self.path, self.entries, self.attrs = path, list[Entry](), dict[str, Any]()
        if (path / ".zmetadata").exists():
            group: Any = zarr.open_consolidated(path, mode="r", zarr_format=2)
            rows = zip(*(group[name][:].tolist() for name in _SERIES), strict=True)
            self.entries = [Entry(EPOCH + hours * _HOUR, bool(a), b, c) for hours, a, b, c in rows]
            self.attrs = dict(group.attrs)

    def write(self, rows: Sequence[tuple[Entry, Fields, Fields]], attrs: Mapping[str, Any]) -> None:
        """States and their spreads, at times that it has or that follow its last."""
        mode: Any = "a" if self.entries else "w"  # A kill may have left half of a first write.
        group = zarr.open_group(self.path, mode=mode, zarr_format=2, use_consolidated=False)
        group.attrs.update({"Conventions": "CF-1.10", "firstguess_format": FORMAT, **attrs})
        entries, states, spreads = zip(*rows, strict=True)
        by_time = {entry.time: entry for entry in (*self.entries, *entries)}
        places = np.array([list(by_time).index(entry.time) for entry in entries])

        grid = states[0].grid
        for name, about in AXES.items():
            values = getattr(grid, name)
            array = _array(group, name, [name], values.shape, values.shape, "f8", about)
            if not np.array_equal(array[:], values) and self.entries:
                raise InputError(f"{self.path}: is on another grid; choose another --out")
            array[:] = values

        shape, length = (len(by_time), *grid.shape), max(_CHUNK // states[0].values[0].size, 1)
        for suffix, series in ("", states), ("_spread", spreads):
            for index, channel in enumerate(series[0].channels):
                about = cf_attributes(channel, bool(suffix))
                dims, chunks = ["time", "lat", "lon"], (length, *grid.shape)
                array = _array(group, channel.name + suffix, dims, shape, chunks, "f4", about)
                array.oindex[places] = np.stack([fields.values[index] for fields in series])

        hours = [(time - EPOCH) // _HOUR for time in by_time]
        for name, about in _SERIES.items():
            column = hours if name == "time" else [getattr(x, name) for x in by_time.values()]
            _array(group, name, ["time"], shape[:1], (_CHUNK,), "i8", about)[:] = np.array(column)
        zarr.consolidate_metadata(self.path, zarr_format=2)
        self.entries = list(by_time.values())


def _array(
    group: zarr.Group,
    name: str,
    dims: list[str],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: str,
    attrs: Mapping[str, Any],
) -> Any:
    array = group.get(name)
    if not isinstance(array, zarr.Array):
        attrs = {"_ARRAY_DIMENSIONS": dims, **attrs}
        return group.create_array(
            name, shape=shape, chunks=chunks, dtype=dtype, fill_value=None, attributes=dict(attrs)
        )
    if array.shape != shape:
        array.resize(shape)
    return array


@contextmanager
def open_store(path: Path) -> Iterator[Store]:
    """For one writer at a time. Anything else that lies there is refused."""
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder; make it, or choose another --out")
    lock = path.with_name(f".{path.name}.lock")
    try:
        held = FileLock(lock, blocking=False, fallback_to_soft=False).acquire()
    except Timeout:
        raise RunError(f"{path} is busy: another process is writing it. Try again later") from None
    with held:
        try:
            _check_ours(path)
            yield Store(path)
        finally:
            lock.unlink(missing_ok=True)


def spin_up_times(path: Path) -> set[datetime]:
    """None, if anything but a reanalysis lies there."""
    entries = Store(path).entries if "firstguess_format" in _group_attrs(path) else []
    return {entry.time for entry in entries if entry.spin_up}


def _group_attrs(path: Path) -> dict[str, Any]:
    return dict(zarr.open_group(path, mode="r").attrs) if (path / ".zgroup").is_file() else {}


def _check_ours(path: Path) -> None:
    attrs = _group_attrs(path)
    version = attrs.get("firstguess_format")
    is_empty = not path.exists() or (path.is_dir() and not attrs and not any(path.glob("[!.]*")))
    if version is None and (not is_empty or any(path.glob(".[!z]*"))):
        raise InputError(f"{path}: is not a reanalysis; move it away, or choose another --out")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path}: format {version} is from a later release; upgrade")
