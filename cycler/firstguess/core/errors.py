"""How failures are put to a user."""

from __future__ import annotations

import errno
from collections.abc import Iterable
from difflib import get_close_matches

from firstguess_obsproc.errors import InputError


class RunError(Exception):
    """The work stopped for a known reason. The message names it and the remedy."""


def unknown(what: str, name: str, known: Iterable[str], besides: str = "") -> InputError:
    """For a name that is none of the known ones."""
    known = list(known)
    guess = "".join(f" (did you mean {near}?)" for near in get_close_matches(name, known, 1))
    return InputError(f"unknown {what} {name!r}{guess}: use one of {', '.join(known)}{besides}")


def describe(error: BaseException) -> str:
    """A line or two, with no traceback."""
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = ". Free some space and run the same command again" if full else ""
        return f"{where}{error.strerror or error}{remedy}"
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer members or a coarser grid"
    cause = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {cause} (--debug shows where)"
