"""The types of observation: those that are built in, and those of plug-ins."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.groups import Index, group_numbers
from firstguess_obsproc.observations import BLANKS, COMMON, REQUIRED, Observations
from firstguess_obsproc.types.base import CODES as CODES
from firstguess_obsproc.types.base import Observable, ObsType
from firstguess_obsproc.types.in_situ import IN_SITU
from firstguess_obsproc.types.occultation import OCCULTATIONS
from firstguess_obsproc.types.radiance import RADIANCES

GROUP, UNINSTALLED = "firstguess.instruments", "FIRSTGUESS_INSTRUMENTS"
_BUILT_IN = (IN_SITU, OCCULTATIONS, RADIANCES)
_FIRST_FREE = 11  # code
_WORD = re.compile("[a-z][a-z0-9_]*")


@cache
def plug_ins() -> tuple[Any, ...]:
    """Their instruments. Only `type` is read here; the rest is the cycle's."""
    names = {entry.value for entry in entry_points(group=GROUP)}
    names.update(os.environ.get(UNINSTALLED, "").replace(",", " ").split())
    loaded = {name: _load(name) for name in sorted(names)}
    known = list[ObsType](_BUILT_IN)
    for name, instrument in loaded.items():
        if fault := next(_faults(getattr(instrument, "type", None), known), None):
            raise InputError(f"instrument {name}: {fault}; see docs/observations.md")
        known.append(instrument.type)
    return tuple(sorted(loaded.values(), key=lambda instrument: instrument.type.codes))


def _load(name: str) -> Any:
    if not re.fullmatch(r"[\w.]+:[\w.]+", name):
        raise InputError(f"instrument {name}: write it as MODULE:CLASS")
    try:
        return EntryPoint(name, name, GROUP).load()()
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(
            f"instrument {name}: {error}; mend or install its package, or add its folder to "
            "PYTHONPATH"
        ) from error


def _faults(new: object, known: list[ObsType]) -> Iterator[str]:
    if not isinstance(new, ObsType) or not new.variables:
        yield "its `type` is no ObsType with a variable"
        return
    taken = [variable for other in known for variable in other.variables]
    kinds = {name: kind for other in known for name, kind in other.columns.items()}
    if "/" in new.name or new.name in (other.name for other in known):
        yield f"a type cannot be called {new.name!r}"
    for variable in new.variables:
        if variable.code not in (free := {*range(_FIRST_FREE, CODES)} - {v.code for v in taken}):
            yield f"the code {variable.code} is not among the free ones, {sorted(free)}"
        if variable.name in (v.name for v in taken) or not _WORD.fullmatch(variable.name):
            yield f"the name {variable.name!r} is taken, or is not a word in lower case"
        if not (variable.error > 0 and variable.place in ("level", "surface", "column")):
            yield f"{variable.name} needs an error above 0, and the place level, surface or column"
        taken.append(variable)
    for name, kind in new.columns.items():
        if name in REQUIRED | COMMON or not _WORD.fullmatch(name):
            yield f"the column {name!r} is every table's, or is not a word in lower case"
        if kind not in BLANKS or kinds.get(name, kind) is not kind:
            yield f"the column {name} must be float, int or str, as it is in any other type"
    for name in {*new.identity, *new.required, new.scan} - {*new.columns, ""}:
        yield f"{name} is not among its columns"


@cache
def installed() -> tuple[ObsType, ...]:
    return (*_BUILT_IN, *(instrument.type for instrument in plug_ins()))


@cache
def variables() -> dict[int, Observable]:
    """By code."""
    every = (variable for one in installed() for variable in one.variables)
    return {variable.code: variable for variable in sorted(every, key=lambda v: v.code)}


def code_of(name: str) -> int:
    for code, variable in variables().items():
        if variable.name == name:
            return code
    raise InputError(f"no installed instrument observes {name!r}; install its plug-in")


def type_of(code: int) -> ObsType:
    return next(kind for kind in installed() if code in kind.codes)


def look_up(codes: NDArray[np.integer[Any]], fact: Callable[[Observable], Any]) -> NDArray[Any]:
    """A fact of each row's variable."""
    known = variables()
    return np.array([fact(known.get(code, known[0])) for code in range(CODES)]).take(codes, 0)


def shares(table: Observations) -> Iterator[tuple[ObsType, Index]]:
    """The types that it holds, with their rows."""
    number = look_up(table.variable, lambda v: np.uint8(installed().index(type_of(v.code))))
    for n, kind in enumerate(installed()):
        if (rows := np.flatnonzero(number == n)).size:
            yield kind, rows


def ask(table: Observations, answer: Callable[[ObsType, Observations], Any], dtype: type) -> Any:
    """Each type's answer for its own rows, as one array."""
    whole: NDArray[Any] = np.zeros(len(table), dtype)
    for kind, rows in shares(table):
        whole[rows] = answer(kind, table if len(rows) == len(table) else table[rows])
    return whole


def series(table: Observations) -> Index:
    """A number for each variable and identity, such as one channel of one satellite.

    It is the variable's code if its type has no identity.
    """
    number = table.variable.astype(np.int64)
    for kind, rows in shares(table) if table.extra else ():
        if kind.identity:
            keys = (table[name][rows] for name in kind.identity)
            number[rows] = max(CODES, number.max() + 1) + group_numbers(number[rows], *keys)
    return number


def named_series(table: Observations) -> tuple[list[str], Index]:
    """Their names, in the order of their identities, and each row's place among those."""
    _, first, number = np.unique(series(table), return_index=True, return_inverse=True)
    examples, names = table[first], []
    for row, code in enumerate(examples.variable.tolist()):
        kind = type_of(code)
        values = (examples[name][row].item() for name in kind.identity)
        words = [value.decode() if isinstance(value, bytes) else value for value in values]
        name = kind.describe(dict(zip(kind.identity, words, strict=True)))
        names.append(((code, *words), f"{variables()[code].name} {name}".rstrip()))
    ordered = list(dict.fromkeys(name for _, name in sorted(names)))
    return ordered, np.array([ordered.index(name) for _, name in names], np.int64)[number]


def families(table: Observations) -> dict[str, NDArray[np.bool_]]:
    """The rows of each family that it holds."""
    codes: dict[str, list[int]] = {}
    for code in np.flatnonzero(np.bincount(table.variable)).tolist():
        codes.setdefault(variables()[code].family or variables()[code].name, []).append(code)
    return {name: np.isin(table.variable, codes[name]) for name in sorted(codes)}
