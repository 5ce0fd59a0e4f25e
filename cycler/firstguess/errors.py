"""Failures that are not the input's fault, and how any failure is put to a user."""

from __future__ import annotations

import errno

from firstguess_obsproc.errors import InputError


class RunError(Exception):
    """The work stopped for a known reason. The message names it and the remedy."""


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
