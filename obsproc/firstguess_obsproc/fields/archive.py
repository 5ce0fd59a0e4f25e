"""Files of fields, indexed once and decoded one field at a time."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from firstguess_obsproc.channels import CARRIED, Channel, Channels
from firstguess_obsproc.errors import IncompleteError, InputError, first_and_more
from firstguess_obsproc.fields import gaps, humidity
from firstguess_obsproc.fields.grib import grib_series
from firstguess_obsproc.fields.messages import MAX_GAP, is_grib
from firstguess_obsproc.fields.series import LAND, OROGRAPHY, Fields, Series
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.poles import mend_poles
from firstguess_obsproc.regrid import Values, covers, regrid

log = logging.getLogger(__name__)

Paths = Path | str | Iterable[Path | str]

# SciPy reads classic NetCDF because the NetCDF library pads a cut file with zeros.
_ENGINES = {b"\x89HDF": "netcdf4", b"CDF\1": "scipy", b"CDF\2": "scipy"}
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"PK\3\4", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_ZARR_MARKS = (".zgroup", "zarr.json")


def read_fields(
    paths: Paths, channels: Channels, grid: Grid | None = None, time: datetime | None = None
) -> Fields:
    """These channels, on the files' own grid and at their only time unless told otherwise."""
    carried = any(channel.variable in CARRIED for channel in channels)
    return open_archive(paths, carried=carried).read(time, channels, grid)


def open_archive(paths: Paths, *, spread: bool = False, carried: bool = False) -> Archive:
    """Index GRIB files, NetCDF files, Zarr stores and folders of them as one collection.

    The fields that models carry are passed over unless they are asked for, and so are their faults.
    """
    given = _listed(paths)
    if not given:
        raise InputError("no file of fields was named")
    name = first_and_more(given)
    held = [one for one in index(given, carried) if one.channel not in (OROGRAPHY, LAND)]
    if not held:
        raise InputError(f"{name}: holds no known variable on pressure levels or at the surface")
    held = [series for series in held if series.spread == spread]
    if not held:
        raise InputError(f"{name}: holds {'no spread' if spread else 'a spread, not a state'}")
    members = sorted({series.member for series in held if series.member is not None})
    if len(members) > 1:
        raise InputError(
            f"{name}: holds the members {_abridged(members)}; give a file with only one"
        )
    return Archive(name, held, spread)


def index(paths: Paths, carried: bool = False) -> list[Series]:
    every = (series for path in _listed(paths) for series in _index(path, carried))
    return [one for one in every if one.places and (carried or one.channel.variable not in CARRIED)]


class Archive:
    def __init__(self, name: str, series: Iterable[Series], spread: bool = False) -> None:
        self.name, self._spread = name, spread
        self._series: dict[Channel, list[Series]] = defaultdict(list)
        for one in series:
            self._series[one.channel].append(one)
        self._announced = self._warned = False

    @cached_property
    def times(self) -> tuple[datetime, ...]:
        """Every time at which some channel is valid, oldest first."""
        calendars = {id(s.places): s.places for group in self._series.values() for s in group}
        return tuple(sorted(set().union(*calendars.values())))

    @cached_property
    def grid(self) -> Grid:
        """The grid of the first field."""
        series = next(iter(self._series.values()))[0]
        return series.load(next(iter(series.places.values()))[0])[1]

    @cached_property
    def channels(self) -> Channels:
        """Those stored at any time, then the humidities that follow from them."""
        return _with_humidities(self._series)

    def stored_at(self, time: datetime) -> Channels:
        return tuple(channel for channel in self._series if self._find(channel, time))

    def channels_at(self, time: datetime) -> Channels:
        return _with_humidities(self.stored_at(time))

    def require_moments(self, channels: Channels) -> None:
        """Refuse a mean or an extreme over time, which serves as a climate but not as a state."""
        ingredients = [part for channel in channels for part in humidity.ingredients(channel) or ()]
        for channel in (*channels, *ingredients):
            for series in self._series.get(channel, ()):
                if series.summary and channel.variable not in CARRIED:
                    raise InputError(
                        f"{series.path}: {channel} is a mean or an extreme over time, not the "
                        "state at one time; give a forecast, or use this with --cold-start"
                    )

    def read(self, time: datetime | None, channels: Channels, grid: Grid | None = None) -> Fields:
        time = self._valid_time(time)
        if missing := set(channels).difference(self.channels_at(time)):
            raise InputError(
                f"{self.name}: lacks {describe(c for c in channels if c in missing)} "
                f"for {_stamp(time)}; add a file that has them, or ask for fewer channels"
            )
        values, target, checked, on_target, moved = None, grid, None, False, False
        for row, channel in enumerate(channels):
            field, source = self._field(channel, time)
            target = target or source
            if source is not checked:  # comparing grids takes longer than reading a small field
                checked, on_target = source, source == target
            if not on_target and not (grid and covers(source, target)):
                cause = "does not cover" if grid else "differs from the other channels'"
                raise InputError(f"{self.name}: {channel} is on a {source} that {cause} {target}")
            if values is None:
                values = np.empty((len(channels), *target.shape), np.float32)
            values[row] = field if on_target else regrid(field, source, target)
            moved |= not on_target
        if values is None or target is None:
            raise ValueError("no channel was asked for")
        if moved and not self._spread:  # The spread of a wind is no vector.
            mend_poles(values, target, tuple(channels))
        return Fields(values, target, tuple(channels), time)

    def _valid_time(self, time: datetime | None) -> datetime:
        if time is None and len(self.times) == 1:
            return self.times[0]
        if time is not None and any(self._find(channel, time) for channel in self._series):
            return time.astimezone(UTC)
        held = f"{self.name}: is valid at {_abridged([_stamp(t) for t in self.times])}"
        if time is None:
            raise InputError(f"{held}; choose a time, or give a file with only one")
        raise InputError(f"{held}, not at {_stamp(time)}; give a file for that time")

    def _find(self, channel: Channel, time: datetime) -> list[Series]:
        valid = [series for series in self._series.get(channel, ()) if time in series.places]
        return [series for series in valid if not series.substitute] or valid

    def _field(self, channel: Channel, time: datetime) -> tuple[Values, Grid]:
        stored = self._find(channel, time)
        values, grid = self._stored(stored, time) if stored else self._humidity(channel, time)
        if not (lacking := np.count_nonzero(~np.isfinite(values))):
            return values, grid
        if (whole := gaps.unmasked(channel, values)) is not None:
            return whole, grid
        lack = (
            f"{stored[0].path if stored else self.name}: {channel} at {_stamp(time)} lacks "
            f"{lacking} of its {values.size} values"
        )
        whole = self._filled(channel, values, time, grid) if stored else None
        if whole is None:
            raise InputError(f"{lack}; give a file with complete fields")
        if not self._warned:
            self._warned = True
            log.warning(
                "%s, below the ground; such gaps are filled from above, as ECMWF fills them", lack
            )
        return whole, grid

    def _filled(
        self, channel: Channel, values: Values, time: datetime, grid: Grid
    ) -> Values | None:
        def load(other: Channel) -> Values | None:
            stored = self._find(other, time)
            field, its_grid = self._stored(stored, time) if stored else (None, None)
            return field if its_grid == grid else None

        held = self.stored_at(time)
        levels = [c.level for c in held if c.variable == channel.variable and c.level]
        return gaps.filled(channel, values, levels, load)

    def _stored(self, candidates: list[Series], time: datetime) -> tuple[Values, Grid]:
        (first, place), *repeats = (
            (series, at) for series in candidates for at in series.places[time]
        )
        values, grid = first.load(place)
        for series, place in repeats:
            again, its_grid = series.load(place)
            if its_grid != grid or not np.array_equal(values, again, equal_nan=True):
                files = " and ".join(dict.fromkeys([str(first.path), str(series.path)]))
                raise InputError(
                    f"{files}: two different fields are both {first.channel} at {_stamp(time)}; "
                    "keep one forecast or analysis for each time"
                )
        return values, grid

    def _humidity(self, channel: Channel, time: datetime) -> tuple[Values, Grid]:
        other, temperature = humidity.ingredients(channel)
        (moisture, grid), (t, t_grid) = self._field(other, time), self._field(temperature, time)
        if grid != t_grid:
            raise InputError(f"{self.name}: {other} and {temperature} are on different grids")
        # Air in the lower half of the atmosphere is never that dry everywhere, nor that moist.
        most, low = float(moisture.max()), (channel.level or 0) >= 500
        if other.variable == "r" and (most > 250 or (low and 0 < most < 1.5)):
            raise InputError(
                f"{self.name}: {other} reaches {most:.3g} %, so its units must be wrong; "
                'give it the units "1" if it is a fraction, or "%" if it is in per cent'
            )
        saturation = self._find(other, time)[0].saturation
        if not self._announced:
            self._announced = True
            log.info(
                "%s: where %s is absent it comes from %s and t, with saturation over %s",
                *(self.name, channel.variable, other.variable, saturation.value),
            )
        values = humidity.convert(channel, moisture, t, saturation)
        return values.astype(np.float32, copy=False), grid


def describe(channels: Iterable[Channel]) -> str:
    """Every channel by name, briefly: `t2m, q600; u, v at 200/300/500/850 hPa`."""
    groups: dict[str, list[Channel]] = defaultdict(list)
    for channel in channels:
        groups[channel.variable].append(channel)
    names: dict[str, list[str]] = defaultdict(list)
    for variable, group in groups.items():
        if len(group) > 3:
            names[f" at {'/'.join(str(channel.level) for channel in group)} hPa"].append(variable)
        else:
            names[""] += [channel.name for channel in group]
    return "; ".join(", ".join(shared) + levels for levels, shared in names.items())


def _with_humidities(channels: Iterable[Channel]) -> Channels:
    stored = dict.fromkeys(channels)
    pairs = filter(None, map(humidity.ingredients, stored))
    return tuple(stored | dict.fromkeys(other for other, t in pairs if t in stored))


def _listed(paths: Paths) -> list[Path]:
    return [Path(path) for path in ([paths] if isinstance(paths, Path | str) else paths)]


def _index(path: Path, carried: bool) -> list[Series]:
    try:
        if path.is_dir() and not is_zarr(path):
            entries = sorted(p for p in path.iterdir() if p.is_file() or is_zarr(p))
            wanted = (p for p in entries if p.suffix != ".idx" and not p.name.startswith("."))
            return [series for entry in wanted for series in _index(entry, carried)]
        engine = "zarr" if path.is_dir() else _engine(path)
        if engine == "grib":
            return grib_series(path)
    except FileNotFoundError:
        raise IncompleteError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    from firstguess_obsproc.fields.cf import cf_series  # xarray takes a second to import

    return cf_series(path, engine, carried)


def is_zarr(path: Path) -> bool:
    return any((path / mark).exists() for mark in _ZARR_MARKS)


def _engine(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a pipe or a device; save the data as a file")
    with path.open("rb") as file:
        head = file.read(MAX_GAP + 8)
    if len(head) < 4:
        raise IncompleteError(f"{path}: is empty or cut short; wait for it, or fetch it again")
    if head[:4] in _ENGINES:
        return _ENGINES[head[:4]]
    if head.startswith(b"CDF\5"):
        raise InputError(f"{path}: is CDF-5, which is not read; convert it with nccopy -k nc4")
    if head.startswith(_COMPRESSED):
        raise InputError(f"{path}: is compressed; unpack it first")
    if is_grib(head):
        return "grib"
    raise InputError(f"{path}: is not GRIB, NetCDF or Zarr; give a file of gridded fields")


def _stamp(time: datetime) -> str:
    return time.astimezone(UTC).strftime("%Y-%m-%d %H:%MZ")


def _abridged(items: Sequence[object]) -> str:
    if len(items) > 4:
        return f"{items[0]}, {items[1]}, ..., {items[-1]} ({len(items)} in all)"
    return ", ".join(map(str, items))
