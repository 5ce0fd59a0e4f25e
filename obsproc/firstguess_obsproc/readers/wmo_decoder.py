"""WMO BUFR messages as lists of named elements, through ecCodes."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import eccodes
import numpy as np

from firstguess_obsproc.readers.isolation import DecodeError

Subset = list[tuple[str, Any]]  # in the message's order; a missing value is None


def subsets(message: bytes, names: Collection[str]) -> list[Subset]:
    """The elements with these names, for each report."""
    handle = None
    try:
        handle = eccodes.codes_new_from_message(message)
        eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
        eccodes.codes_set(handle, "unpack", 1)
        layouts = _layouts(handle, names)
        if eccodes.codes_get_long(handle, "compressedData"):
            return _compressed(handle, layouts[0])
        used = {name for layout in layouts for name, _ in layout}
        values = {name: _values(handle, name) for name in used}
        return [[(name, values[name][rank - 1]) for name, rank in layout] for layout in layouts]
    except (eccodes.CodesInternalError, UnicodeError, IndexError) as error:
        raise DecodeError(str(error)) from None
    finally:
        if handle is not None:
            eccodes.codes_release(handle)


def _layouts(handle: int, names: Collection[str]) -> list[list[tuple[str, int]]]:
    """Each report's elements, with their ranks among the message's elements of that name."""
    layouts: list[list[tuple[str, int]]] = [[]]
    measured = True
    keys = eccodes.codes_bufr_keys_iterator_new(handle)
    try:
        while eccodes.codes_bufr_keys_iterator_next(keys):
            key = eccodes.codes_bufr_keys_iterator_get_name(keys)
            rank, _, name = key[1:].partition("#")
            if key == "subsetNumber":
                layouts.append([])
                measured = True
            elif name == "dataPresentIndicator":  # confidences and substituted values follow
                measured = False
            elif measured and name in names:
                layouts[-1].append((name, int(rank)))
    finally:
        eccodes.codes_bufr_keys_iterator_delete(keys)
    return layouts[1:] or layouts


def _compressed(handle: int, layout: list[tuple[str, int]]) -> list[Subset]:
    """A value that all reports share is stored once."""
    columns = [(name, _values(handle, f"#{rank}#{name}")) for name, rank in layout]
    return [
        [(name, values[report if len(values) > 1 else 0]) for name, values in columns]
        for report in range(eccodes.codes_get_long(handle, "numberOfSubsets"))
    ]


def _values(handle: int, key: str) -> list[Any]:
    values = eccodes.codes_get_array(handle, key)
    if not isinstance(values, np.ndarray):
        return [text.strip() or None for text in values]
    missing = eccodes.CODES_MISSING_LONG, eccodes.CODES_MISSING_DOUBLE
    return [None if value in missing else value for value in values.tolist()]
