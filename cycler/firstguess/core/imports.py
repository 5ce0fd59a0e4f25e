"""Importing large packages quickly."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """For a block of imports. The collector would search their objects in vain, many times over."""
    was_on, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            freezes = gc.get_freeze_count() > 0  # as the command line does
            gc.freeze()
            if not freezes:
                gc.unfreeze()  # All are now in the oldest generation, which is rarely searched.
        if was_on:
            gc.enable()
