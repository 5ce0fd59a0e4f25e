"""Savings that a command may make in its own process, and a library may not in its user's."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from pathlib import Path

from firstguess_obsproc.without_pandas import WithoutPandas


def spare_collector() -> None:
    """Modules are never garbage, and Python would take a second to dismantle them at the exit."""
    if _is_own():
        gc.freeze()
        atexit.register(_at_exit)


def tune_for_cycles() -> None:
    if _is_own():
        # Arrow's own allocator keeps what each thread has freed, and no other work can use that.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        if Path("/sys/kernel/mm/transparent_hugepage").is_dir():  # Elsewhere torch would warn.
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # halves the page faults
        _spare_pandas()


def _at_exit() -> None:
    if "triton" in sys.modules:  # It would list all that is left of it as leaks.
        gc.unfreeze()
    else:
        gc.freeze()


def _is_own() -> bool:
    """False where a program that has done other work calls a command."""
    return "torch" not in sys.modules


def _spare_pandas() -> None:
    """Keep pyarrow from importing pandas merely to ask whether a list or an array is a Series.

    It looks once, and then only when it is told to convert to or from pandas.
    """
    import pyarrow as pa

    sys.meta_path.insert(0, refusal := WithoutPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(refusal)
