"""WMO BUFR messages as lists of named elements, through ecCodes."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import eccodes
import numpy as np
from gribapi.bindings import ffi, lib

from firstguess_obsproc.readers import elements
from firstguess_obsproc.readers.elements import NAMES, RENAMED, Columns, Definition, Reports
from firstguess_obsproc.readers.isolation import DecodeError
from firstguess_obsproc.thermo import Array

Subset = list[tuple[str, Any]]  # in the message's order; a missing value is None
_Layout = list[tuple[str, int]]  # names, and ranks among the message's elements of that name

_UNPRINTABLE = re.compile("[^ -~]")  # becomes a space, as it does in earth2bufr

_is_text: dict[str, bool] = {}


def subsets(message: bytes, names: Collection[str]) -> list[Subset]:
    """The elements with these names, for each report."""
    with _opened(message, unpack=True) as handle:
        compressed = eccodes.codes_get_long(handle, "compressedData")
        every = cache(partial(_values, handle))
        template = set(_descriptors(handle))
        shared = {name for name, others in RENAMED.items() if others.keys() & template}
        descriptors = cache(lambda name: eccodes.codes_get_string_array(handle, f"{name}->code"))

        def column(key: str, rank: int) -> tuple[str, list[Any]]:
            name = RENAMED[key].get(int(descriptors(key)[rank - 1]), key) if key in shared else key
            if compressed or "->" in key:
                return name.rpartition("->")[2], _values(handle, key, f"#{rank}#")
            return name, [every(key)[rank - 1]]

        tables = [[column(*element) for element in layout] for layout in _layouts(handle, names)]
        # Compressed reports are one table, in which a value that they all share is stored once.
        rows = eccodes.codes_get_long(handle, "numberOfSubsets") if compressed else 1
        return [
            [(name, values[row % len(values)]) for name, values in table if name in names]
            for table in tables
            for row in range(rows)
        ]


def contents(message: bytes) -> tuple[set[str], bool]:
    """The names in a template, and whether it does without local tables and bit maps."""
    with _opened(message, unpack=False) as handle:
        codes = [*_descriptors(handle), *_descriptors(handle, "unexpandedDescriptors")]
        plain = not any(_is_local(code) or 222000 <= code < 300000 for code in codes)
        return set(eccodes.codes_get_array(handle, "expandedAbbreviations")), plain


def definitions(message: bytes) -> dict[int, Definition]:
    """The elements of a template, by descriptor, from the tables that the message asks for."""
    keys = ["OriginalCodes", "Abbreviations", "Units"]
    keys += ["OriginalScales", "OriginalReferences", "OriginalWidths"]
    with _opened(message, unpack=False) as handle:
        columns = [np.array(eccodes.codes_get_array(handle, f"expanded{k}")).tolist() for k in keys]
        return {
            code: Definition(RENAMED.get(name, {}).get(code, name), *rest)
            for code, name, *rest in zip(*columns, strict=True)
            if code < 100_000
        }


def reports(message: bytes) -> list[Reports]:
    """Satellite reports, with the elements that have a name in `elements`."""
    with _opened(message, unpack=True) as handle:
        codes, count = _descriptors(handle), eccodes.codes_get_long(handle, "numberOfSubsets")
        keys = eccodes.codes_get_array(handle, "expandedAbbreviations")
        values = eccodes.codes_get_double_array(handle, "numericValues")
        values[values == eccodes.CODES_MISSING_DOUBLE] = np.nan
        names = [
            NAMES.get(key if _is_local(code) else f"{code:06}")
            for code, key in zip(codes, keys, strict=True)
        ]
        # The values lie report after report. Those with the same replications make one table.
        alike = eccodes.codes_get_long(handle, "compressedData") or not any(map(_is_delayed, codes))
        parts, start = [], 0
        for rows in [count] if alike else [1] * count:
            layout: list[int] = []
            _unroll(codes, range(len(codes)), values[start:], layout)
            block = values[start : (start := start + rows * len(layout))].reshape(rows, -1)
            columns: Columns = [(n, block[:, k]) for k, at in enumerate(layout) if (n := names[at])]
            parts.append(Reports(np.zeros(rows, np.intp), columns))
        if start != len(values):
            raise DecodeError("its values do not fit its template")
        return parts


def _unroll(codes: list[int], part: range, values: Array, layout: list[int]) -> None:
    """Add to `layout` the place in the template of each value, going through the replications."""
    at = part.start
    while at < part.stop:
        if _is_delayed(codes[at]):
            body = range(at + 2, at + 2 + codes[at] // 1000 % 100)
            times = int(values[len(layout)])
            layout.append(at + 1)
            for _ in range(times):
                _unroll(codes, body, values, layout)
            at = body.stop
        else:
            layout.append(at)
            at += 1


def _is_delayed(code: int) -> bool:
    return code // 100_000 == 1


def _is_local(code: int) -> bool:
    return code // 100_000 in (0, 3) and (code // 1000 % 100 >= 48 or code % 1000 >= 192)


def _descriptors(handle: int, key: str = "expandedDescriptors") -> list[int]:
    return list(eccodes.codes_get_long_array(handle, key).tolist())


@contextmanager
def _opened(message: bytes, unpack: bool) -> Iterator[int]:
    handle = None
    try:
        handle = eccodes.codes_new_from_message(message)
        if unpack:
            eccodes.codes_set_long(handle, "skipExtraKeyAttributes", 1)
            eccodes.codes_set_long(handle, "unpack", 1)
        yield handle
    except (eccodes.CodesInternalError, ValueError, IndexError) as error:
        raise DecodeError(str(error)) from None
    finally:
        if handle is not None:
            eccodes.codes_release(handle)


def _keys(handle: int) -> Iterator[str]:
    """Through the C functions, because their Python wrappers take longer than decoding."""
    identifier = eccodes.codes_bufr_keys_iterator_new(handle)
    keys = ffi.cast("bufr_keys_iterator*", identifier)
    try:
        while lib.codes_bufr_keys_iterator_next(keys) > 0:
            yield ffi.string(lib.codes_bufr_keys_iterator_get_name(keys)).decode()
    finally:
        eccodes.codes_bufr_keys_iterator_delete(identifier)


def _layouts(handle: int, names: Collection[str]) -> list[_Layout]:
    layouts: list[_Layout] = [[]]
    measured, before, its_rank = True, "", ""
    for key in _keys(handle):
        rank, _, name = key[1:].partition("#")
        if key == "subsetNumber":
            layouts.append([])
            measured = True
        elif name == "dataPresentIndicator":  # confidences and substituted values follow
            if measured and eccodes.codes_get_long(handle, "numberOfSubsets") == 1:
                break
            measured = False
        elif measured and name in names and name != elements.FOLLOWING:
            layouts[-1] += [(before, int(its_rank))] if before == elements.FOLLOWING else []
            layouts[-1].append((name, int(rank)))
        elif measured and name.endswith(f"->{elements.FIELD}") and before in names:
            layouts[-1][-1:-1] = (f"{name}->{elements.SIGNIFICANCE}", int(rank)), (name, int(rank))
        before, its_rank = name, rank
    return layouts[1:] or layouts


def _holds_text(handle: int, name: str) -> bool:
    if name not in _is_text or name == "platformTransmitterIdNumber":  # which can be either
        _is_text[name] = eccodes.codes_get_native_type(handle, f"#1#{name}") is str
    return _is_text[name]


def _values(handle: int, name: str, rank: str = "") -> list[Any]:
    if "->" not in name and _holds_text(handle, name):
        texts = eccodes.codes_get_string_array(handle, rank + name)
        return [_UNPRINTABLE.sub(" ", text).strip() or None for text in texts]
    values = eccodes.codes_get_double_array(handle, rank + name).tolist()
    return [None if value == eccodes.CODES_MISSING_DOUBLE else value for value in values]
