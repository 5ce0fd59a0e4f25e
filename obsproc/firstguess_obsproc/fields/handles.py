"""Messages opened with ecCodes."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import TextIO

import eccodes

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields.messages import GribMessage


@contextmanager
def blaming(message: GribMessage) -> Iterator[None]:
    """Report whatever goes wrong as a fault of this message."""
    try:
        yield
    except (eccodes.CodesInternalError, EOFError, OSError, OverflowError, ValueError) as error:
        raise InputError(
            f"{message.path}: cannot read the GRIB message at byte {message.offset}: {error}; "
            "fetch the file again, or convert it to a regular grid with simple packing"
        ) from error


def opened(message: GribMessage) -> AbstractContextManager[int]:
    _silence_eccodes()
    return released(eccodes.codes_new_from_message(message.read()))


@contextmanager
def released(handle: int) -> Iterator[int]:
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)


def integers(handle: int, keys: str) -> list[int]:
    return [eccodes.codes_get_long(handle, key) for key in keys.split()]


def optional(handle: int, key: str) -> int | None:
    return integers(handle, key)[0] if eccodes.codes_is_defined(handle, key) else None


@cache
def _silence_eccodes() -> TextIO:
    """Its failures arrive as exceptions too. The cache keeps the sink open."""
    sink = Path(os.devnull).open("w")  # noqa: SIM115
    eccodes.codes_context_set_logging(sink)
    return sink
