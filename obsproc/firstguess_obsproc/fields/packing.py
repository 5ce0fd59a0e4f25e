"""Checks of packed data. ecCodes trusts these sizes, and a wrong one ends the whole process."""

from __future__ import annotations

import struct

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.fields.messages import GribMessage, octets

_SELF_CHECKING = ("grid_simple", "grid_ieee", "grid_ccsds")
_COMPLEX = ("grid_complex", "grid_complex_spatial_differencing")
_MAX_BITS = 32


def check_packing(message: GribMessage, packing: str, points: int) -> None:
    if packing not in (*_SELF_CHECKING, *_COMPLEX, "grid_jpeg"):
        raise ValueError(f"its packing, {packing}, is not read")
    if message.edition == 1:
        return
    (header,) = message.sections(5)
    count = octets(header, 6, 9)
    sound = count <= points
    if sound and packing not in _SELF_CHECKING:
        data = message.sections(7)[0][5:]
        constant = octets(header, 20) == 0 and not data
        sound = constant or (_groups_fit if packing in _COMPLEX else _image_fits)(header, data)
    if not sound:
        raise ValueError("its packed data are damaged")


def _groups_fit(header: bytes, data: bytes) -> bool:
    """Templates 5.2 and 5.3: the groups hold every value, and lie within the data."""
    count, groups = octets(header, 6, 9), octets(header, 32, 35)
    order, size = (octets(header, 48), octets(header, 49)) if octets(header, 11) == 3 else (0, 0)
    bits = [octets(header, octet) for octet in (20, 37, 47)]  # of a reference, a width, a length
    ends = np.cumsum([(order + 1) * size, *((groups * each + 7) // 8 for each in bits)])
    if groups > count or order > 2 or max(8 * size, *bits) > _MAX_BITS or ends[-1] > len(data):
        return False
    if groups == 0:
        return bits[0] == 0
    widths = octets(header, 36) + _unpack(data[ends[1] : ends[2]], groups, bits[1])
    lengths = octets(header, 42) * _unpack(data[ends[2] : ends[3]], groups, bits[2])
    lengths += octets(header, 38, 41)
    lengths[-1] = octets(header, 43, 46)
    return bool(
        lengths.sum() == count
        and widths.max() <= _MAX_BITS
        and widths @ lengths <= 8 * (len(data) - ends[-1])
    )


def _unpack(data: bytes, count: int, bits: int) -> NDArray[np.int64]:
    digits = np.unpackbits(np.frombuffer(data, np.uint8), count=count * bits).reshape(count, bits)
    return np.asarray(digits @ (1 << np.arange(bits))[::-1])


def _image_fits(header: bytes, data: bytes) -> bool:
    """Template 5.40: the JPEG 2000 image is one unsigned plane, with a pixel for each value."""
    layout = struct.Struct(">4s4x4I16xH3B")
    if len(data) < layout.size:
        return False
    mark, width, height, left, top, planes, depth, across, down = layout.unpack_from(data)
    plain = (mark, left, top, planes, across, down) == (b"\xff\x4f\xff\x51", 0, 0, 1, 1, 1)
    return bool(plain and depth < _MAX_BITS - 1 and width * height == octets(header, 6, 9))
