"""Where a run directory goes on from, and whether this configuration may take it there."""

from __future__ import annotations

import hashlib
import json
import logging
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from firstguess.config.cycle import CycleSettings
from firstguess.config.loading import flatten, nest
from firstguess.config.run import Config
from firstguess.core.errors import RunError
from firstguess.store.layout import ANALYSIS, name_of, sha256
from firstguess.store.reading import DamagedError, StoredCycle, list_cycles
from firstguess.store.writer import check_ours
from firstguess_obsproc.errors import InputError

log = logging.getLogger(__name__)

Record = dict[str, Any]

_GUESS = ("first_guess", "cold_start")
_FILES = (
    "weights",
    "latent.weights",
    "withhold",
    "qc.reject",
    "terrain",
    "analysis.errors",
    "analysis.decoder",
)  # compared by their contents
_FREE = {"device", "qc.reject"}  # may change at any time
# These shape the restart or the first cycle, so they change only with a redo from the start.
_FIXED = {"model", "grid", "channels", "interval", "start", *_GUESS} | {
    f"ensemble.{key}" for key in ("members", "grid", "model")
}


@dataclass(frozen=True)
class Position:
    config: Config  # with the grids, channels and members that the run began with
    previous: StoredCycle | None  # has a good restart; None before the first cycle
    start: datetime | None  # None where the observations or the clock are to decide
    setup: Record  # the entries of cycle.json that the next run is checked against
    redo: bool  # whether the cycles after `previous` are to be superseded
    retuned: tuple[str, ...] = ()  # how this release changes keys that the user never set


def find_position(config: Config, redo_from: datetime | None) -> Position:
    cycles = list_cycles(config.out)
    chosen = sorted(_cycle_keys(config, exclude_unset=True))
    for cycle in cycles if redo_from else cycles[-1:]:
        check_ours(cycle)
    latest = _latest_record(cycles)
    start = datetime.fromisoformat(latest["start"]) if latest else None
    if start and redo_from and redo_from < start and redo_from != config.start:
        raise InputError(
            f"--redo-from {name_of(redo_from)} is before the start of {config.out}; "
            f"to redo the whole run, give --redo-from {name_of(start)}"
        )
    if latest is None or start is None or (redo_from and redo_from <= start):
        if cycles and not redo_from and len(cycles) > config.keep.restarts:
            raise RunError(f"{config.out}: every cycle.json is damaged; choose another --out")
        first = config.start or redo_from
        return Position(config, None, first, _setup(config, chosen), redo_from is not None)

    config = _with_stored_shape(config, chosen, latest)
    previous = _before(cycles, redo_from, config) if redo_from else _last_good(cycles, config)
    setup = _setup(config, chosen, latest if previous else None)
    changes = _changes(config, setup, latest, cycles[-1].time)
    defaults = changes.keys() - {*chosen, *latest["chosen"], *_FIXED, *_FILES}
    retuned = [f"{key} {changes.pop(key)}" for key in sorted(defaults)]
    retuned += [f"{key} is gone" for key in latest["chosen"] if key not in setup["settings"]]
    if fixed := {key: text for key, text in changes.items() if key in _FIXED}:
        _refuse(config, fixed if redo_from else changes, start)
    if changes and not redo_from:
        _refuse(config, changes, cycles[-1].time)
    return Position(config, previous, start, setup, redo_from is not None, tuple(retuned))


def _refuse(config: Config, changes: dict[str, str], redo_from: datetime) -> None:
    listed = "; ".join(f"{key} {change}" for key, change in changes.items())
    raise InputError(
        f"{config.out} was made with other settings: {listed}.\nRestore them, choose another "
        f"--out, or add --redo-from {name_of(redo_from)} to replace the cycles from then on"
    )


def _latest_record(cycles: list[StoredCycle]) -> Record | None:
    for cycle in reversed(cycles):
        with suppress(DamagedError):
            return cycle.record()
    return None


def _last_good(cycles: list[StoredCycle], config: Config) -> StoredCycle | None:
    """The newest cycle with a good restart. Those after it will be made again."""
    for cycle in reversed(cycles):
        try:
            cycle.check_restart()
        except DamagedError:
            log.warning("%s: its restart or record is damaged, so it is made again", cycle.path)
        else:
            return cycle
    first = _latest_record(cycles[:1])
    if first and first["time"] == first["start"] and len(cycles) <= config.keep.restarts:
        return None
    raise RunError(
        f"{config.out}: no restart is intact. Begin again in another --out, "
        f"with --first-guess {cycles[-1].path / ANALYSIS}"
    )


def _before(cycles: list[StoredCycle], redo_from: datetime, config: Config) -> StoredCycle:
    """The cycle whose restart leads to `redo_from`."""
    for cycle in reversed(cycles):
        if cycle.time + config.step <= redo_from:
            with suppress(DamagedError):
                cycle.check_restart()
                if cycle.time + config.step == redo_from:
                    return cycle
                nearest = name_of(cycle.time + config.step)
                break
    else:
        nearest = name_of(datetime.fromisoformat((_latest_record(cycles) or {})["start"]))
    raise InputError(
        f"{config.out} keeps no restart that leads to {name_of(redo_from)}; "
        f"the nearest earlier choice is --redo-from {nearest}"
    )


def _cycle_keys(config: Config, *, exclude_unset: bool = False) -> Record:
    names = set(CycleSettings.model_fields)
    return flatten(config.model_dump(mode="json", include=names, exclude_unset=exclude_unset))


def _with_stored_shape(config: Config, chosen: list[str], stored: Record) -> Config:
    """The restart has the shape that the run began with, whatever a release makes the default."""
    values = _cycle_keys(config)
    inherited = (_FIXED & values.keys() & stored["settings"].keys()) - {*chosen, *stored["chosen"]}
    values |= {key: stored["settings"][key] for key in inherited}
    return config.model_copy(update=dict(CycleSettings.model_validate(nest(values))))


def _setup(config: Config, chosen: list[str], stored: Record | None = None) -> Record:
    settings = _cycle_keys(config)
    named = {key: settings[key] for key in _FILES if settings[key]}
    # At the start, an absent file is left to its reader, which knows where it can be had.
    digests = {key: digest(name) for key, name in named.items() if stored or Path(name).exists()}
    # The guess may be gone by now, so what the first cycle recorded is handed on.
    guess = stored["guess"] if stored else _guess(config)
    return {"settings": settings, "chosen": chosen, "digests": digests, "guess": guess}


def _guess(config: Config) -> Record:
    given = {"first_guess": config.first_guess, "cold_start": filter(None, [config.cold_start])}
    files = {
        key: {str(path): digest(str(path)) for path in paths if path.exists()}
        for key, paths in given.items()
    }
    return {key: digests for key, digests in files.items() if digests}


def _changes(config: Config, setup: Record, stored: Record, last: datetime) -> dict[str, str]:
    changes = {}
    # A key that is newer than the run had, in effect, its default.
    before = _cycle_keys(Config()) | stored["settings"]
    # In release 0.1 the `latent` keys could turn two other methods into this one.
    if stored["version"] == "0.1.0" and config.method == "vae-3dvar":
        before["method"] = re.sub("latent-[34]dvar", "vae-3dvar", before["method"])
    for key, value in setup["settings"].items():
        if key in _FILES:
            if setup["digests"].get(key) != stored["digests"].get(key):
                same_path = value == before[key]
                changes[key] = "has other contents" if same_path else _was(before[key], value)
        elif value != before[key]:
            changes[key] = _was(before[key], value)

    start = datetime.fromisoformat(stored["start"])
    if config.start and not (
        start <= config.start <= last + config.step and not (config.start - start) % config.step
    ):
        changes["start"] = f"was {name_of(start)}, is {name_of(config.start)}"

    now = _guess(config)
    for key in _GUESS:
        old, new = stored["guess"].get(key, {}), now.get(key, {})
        moved = sorted(old.values()) == sorted(new.values())
        if setup["guess"].get(key, {}) != old or (new and not moved and new.keys() - old.keys()):
            changes[key] = _was(list(old) or None, list(new) or None)
    return {key: change for key, change in changes.items() if key not in _FREE}


def _was(before: Any, now: Any) -> str:
    def show(value: Any) -> str:
        if isinstance(value, list):
            return ", ".join(value) if len(value) <= 6 else f"{len(value)} names from {value[0]}"
        return "unset" if value is None else str(value)

    return f"was {show(before)}, is {show(now)}"


def model_identity(setup: Record) -> str:
    """Of a `Position.setup` or a cycle's record. What a run learned holds only under the same."""
    known = setup["settings"] | setup["digests"]
    return " ".join(str(known.get(key)) for key in ("model", "weights", "analysis.errors"))


def digest(name: str) -> str:
    """Of a file's contents, or of all the files in a folder."""
    path = Path(name)
    try:
        if not path.is_dir():
            return _file_digest(path, path.stat().st_ctime_ns)
        files = sorted(file for file in path.rglob("[!.]*") if file.is_file())
        parts = [_file_digest(file, file.stat().st_ctime_ns) for file in files]
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}; check the path") from None
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


@lru_cache(maxsize=256)
def _file_digest(path: Path, changed: int) -> str:
    """`serve` asks at every wake-up, and weights can be a gigabyte."""
    return sha256(path)
