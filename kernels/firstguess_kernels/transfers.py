"""Copies between the host and a device. Each one waits for the GPU, so arrays travel together."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from firstguess_kernels.backend import Array

_ALIGNMENT = 16  # bytes, which Triton's wide loads need


def moved(tensors: Sequence[Tensor], device: torch.device | str) -> list[Tensor]:
    """To the device, or to the host, in one copy."""
    sources = {tensor.device for tensor in tensors}
    if len(tensors) < 2 or len(sources) > 1 or sources.pop().type == torch.device(device).type:
        return [tensor.to(device) for tensor in tensors]
    sizes = [-(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT for tensor in tensors]

    def views(packed: Tensor) -> list[Tensor]:
        parts = zip(packed.split(sizes), tensors, strict=True)
        return [part[: like.nbytes].view(like.dtype).view(like.shape) for part, like in parts]

    packed = tensors[0].new_empty(sum(sizes), dtype=torch.uint8)
    for view, tensor in zip(views(packed), tensors, strict=True):
        view.copy_(tensor)
    return views(packed.to(device))


def uploaded(like: Tensor, *arrays: ArrayLike) -> list[Tensor]:
    """Copies beside `like`. Floats take its type."""
    return moved([_tensor(array, like.dtype) for array in arrays], like.device)


def downloaded(*tensors: Tensor) -> list[Array]:
    return [tensor.numpy() for tensor in moved([x.detach() for x in tensors], "cpu")]


def constant(values: ArrayLike, like: Tensor) -> Tensor:
    """`uploaded`, but only the first time that these values are asked for. Never change it."""
    array = np.asarray(values)
    return _constant(array.tobytes(), array.dtype.str, array.shape, like.dtype, like.device)


@lru_cache(maxsize=256)
@torch.inference_mode(False)  # A later caller may need gradients.
def _constant(
    data: bytes, kind: str, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    return _tensor(np.frombuffer(data, kind).reshape(shape), dtype).to(device)


def _tensor(values: ArrayLike, dtype: torch.dtype) -> Tensor:
    array = np.asarray(values, order="C")
    return torch.tensor(array, dtype=dtype if array.dtype.kind == "f" else None)
