"""Memory that begins where vector code expects it to, so that sums round the same way."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

ALIGNMENT = 64  # bytes, as torch's own allocator gives


def aligned_bytes(size: int) -> Bytes:
    """From NumPy, which asks for huge pages and so is far faster to first touch."""
    room = np.empty(size + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :][:size]
