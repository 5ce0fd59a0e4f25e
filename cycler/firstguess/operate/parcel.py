"""Objects packed for Dask, which then moves their arrays as they are, and opens nothing."""

from __future__ import annotations

import io
import pickle
import sys
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from firstguess.core.aligned import Bytes, aligned_bytes


class Parcel:
    """Not a tuple or a dataclass, which Dask would search for tasks and rebuild."""

    def __init__(self, pickled: bytes, arrays: list[Bytes]) -> None:
        self.pickled, self.arrays = pickled, arrays

    def __sizeof__(self) -> int:
        """A worker counts this against its memory."""
        return len(self.pickled) + sum(array.nbytes for array in self.arrays)


def pack(contents: object, *, last_use: bool = False) -> Parcel:
    """Dask sends it later, so its arrays are copies unless nothing will change them again."""
    file, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
    _Pickler(file, protocol=5, buffer_callback=buffers.append).dump(contents)
    arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
    return Parcel(file.getvalue(), arrays if last_use else [*map(_copy, arrays)])


def unpack(parcel: Parcel) -> Any:
    """Arrays arrive at any address, and may serve another task too. So each is copied."""
    return pickle.loads(parcel.pickled, buffers=map(_copy, parcel.arrays))


def _copy(array: Bytes) -> Bytes:
    copy = aligned_bytes(array.size)
    copy[:] = array
    return copy


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """torch would save each tensor as a file in memory. Here it goes as an array does."""

    def reducer_override(self, value: Any) -> Any:
        torch = sys.modules.get("torch")  # Decoding has no need of it.
        if torch and type(value) is torch.Tensor and value.numel():
            # `numpy` refuses a device, a gradient or a type that it cannot hold.
            with suppress(TypeError, RuntimeError):
                if value.is_contiguous():
                    return _tensor, (value.numpy().ravel(), tuple(value.shape), value.stride())
        return super().reducer_override(value)


def _tensor(flat: NDArray[Any], shape: tuple[int, ...], strides: tuple[int, ...]) -> Any:
    import torch

    return torch.from_numpy(flat).as_strided(shape, strides)
