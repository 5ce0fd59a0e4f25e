"""Tasks and results as bytes, which Dask neither searches for tasks nor reads too late."""

from __future__ import annotations

import io
import sys
from contextlib import suppress
from typing import Any

import cloudpickle
from distributed.protocol.serialize import deserialize_bytes, serialize_bytes


def pack(contents: object) -> bytes:
    """`pickle.loads` opens it."""
    file = io.BytesIO()
    _Pickler(file).dump(contents)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Of a few members, torch would send the whole ensemble. Dask's serialiser sends the part."""

    def reducer_override(self, value: Any) -> Any:
        torch = sys.modules.get("torch")  # Decoding has no need of it.
        if torch and type(value) is torch.Tensor and value.numel() and value.is_contiguous():
            with suppress(TypeError):  # It refuses a device or a type that NumPy lacks.
                return _tensor, (serialize_bytes(value, on_error="raise"), value.stride())
        return super().reducer_override(value)


def _tensor(serialised: bytes, strides: tuple[int, ...]) -> Any:
    """With the alignment and the strides that it had, so that vector code rounds alike."""
    tensor = deserialize_bytes(serialised).clone()
    return tensor.as_strided(tensor.shape, strides)
