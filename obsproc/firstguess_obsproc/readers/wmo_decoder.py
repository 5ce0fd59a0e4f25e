"""WMO BUFR messages as lists of named elements, through ecCodes."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import eccodes
from gribapi.bindings import ffi, lib

from firstguess_obsproc.readers.isolation import DecodeError

Subset = list[tuple[str, Any]]  # in the message's order; a missing value is None
_Layout = list[tuple[str, int]]  # names, and ranks among the message's elements of that name

_is_text: dict[str, bool] = {}


def subsets(message: bytes, names: Collection[str]) -> list[Subset]:
    """The elements with these names, for each report."""
    handle = None
    try:
        handle = eccodes.codes_new_from_message(message)
        eccodes.codes_set_long(handle, "skipExtraKeyAttributes", 1)
        eccodes.codes_set_long(handle, "unpack", 1)
        layouts = _layouts(handle, names)
        if eccodes.codes_get_long(handle, "compressedData"):
            return _compressed(handle, layouts[0])
        last = dict(element for layout in layouts for element in layout)
        values = {
            name: _values(handle, name) if rank > 1 else [_first_value(handle, name)]
            for name, rank in last.items()
        }
        return [[(name, values[name][rank - 1]) for name, rank in layout] for layout in layouts]
    except (eccodes.CodesInternalError, UnicodeError, IndexError) as error:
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
    measured = True
    for key in _keys(handle):
        rank, _, name = key[1:].partition("#")
        if key == "subsetNumber":
            layouts.append([])
            measured = True
        elif name == "dataPresentIndicator":  # confidences and substituted values follow
            measured = False
        elif measured and name in names:
            layouts[-1].append((name, int(rank)))
    return layouts[1:] or layouts


def _compressed(handle: int, layout: _Layout) -> list[Subset]:
    """A value that all reports share is stored once."""
    columns = [(name, _values(handle, name, f"#{rank}#")) for name, rank in layout]
    return [
        [(name, values[report if len(values) > 1 else 0]) for name, values in columns]
        for report in range(eccodes.codes_get_long(handle, "numberOfSubsets"))
    ]


def _holds_text(handle: int, name: str) -> bool:
    if name not in _is_text:
        _is_text[name] = eccodes.codes_get_native_type(handle, f"#1#{name}") is str
    return _is_text[name]


def _first_value(handle: int, name: str) -> Any:
    if _holds_text(handle, name):
        return _values(handle, name, "#1#")[0]
    value = eccodes.codes_get_double(handle, f"#1#{name}")
    return None if value == eccodes.CODES_MISSING_DOUBLE else value


def _values(handle: int, name: str, rank: str = "") -> list[Any]:
    if _holds_text(handle, name):
        texts = eccodes.codes_get_string_array(handle, rank + name)
        return [text.strip(" \0\ufffd") or None for text in texts]
    values = eccodes.codes_get_double_array(handle, rank + name).tolist()
    return [None if value == eccodes.CODES_MISSING_DOUBLE else value for value in values]
