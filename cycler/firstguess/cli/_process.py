"""Settings that a command may make in its own process, and a library may not in its user's."""

import os
from pathlib import Path


def tune_for_cycles() -> None:
    """Choose the allocators. Arrow and torch read these once, so call it before they load."""
    # Arrow's own allocator keeps what each thread has freed, and no other work can use that.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if Path("/sys/kernel/mm/transparent_hugepage").is_dir():  # Elsewhere torch would warn.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # halves the page faults
