"""Savings that a command may make in its own process, and a library may not in its user's."""

from __future__ import annotations

import atexit
import ctypes
import gc
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_for_cycles() -> None:
    """Unless a program that has done other work calls the command."""
    if "torch" in sys.modules:
        return
    # Modules are never garbage. The collector would search them often, and again at the exit.
    gc.set_threshold(200_000)
    atexit.register(_at_exit)
    # glibc would give each freed array back to the system, and fault its pages in again.
    with suppress(AttributeError):  # Another C library has no such function.
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**29)
    from firstguess_obsproc.arrow import spare_pandas

    spare_pandas()


def _at_exit() -> None:
    if "triton" not in sys.modules:  # It would list all that is left of it as leaks.
        gc.freeze()
