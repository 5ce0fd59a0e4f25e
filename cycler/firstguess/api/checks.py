"""Users' arrays and functions, made into tensors and checked on the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from firstguess.observing.observed import Selection
from firstguess_obsproc.errors import InputError

Function = Callable[[Tensor], Tensor]
Values = Tensor | ArrayLike


def finite(name: str, values: Values) -> Tensor:
    """A float32 or float64 tensor, which may share the values' memory."""
    if isinstance(values, Tensor):
        tensor = values.detach()
    else:
        try:
            array: Any = np.ma.asarray(values)
            array = array.astype("f4" if array.dtype == "f4" else "f8", "C", casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of real numbers") from None
        tensor = torch.from_numpy(np.asarray(array.filled(np.nan)))
    if tensor.is_complex():
        raise InputError(f"{name} must be an array of real numbers")
    if tensor.dtype not in (torch.float32, torch.float64):
        tensor = tensor.float()
    if not math.isfinite(tensor.sum()) and len(bad := (~tensor.isfinite()).nonzero()):
        raise InputError(
            f"{name}: {len(bad)} of {tensor.numel()} values are masked or not finite, "
            f"the first at {tuple(bad[0].tolist())}"
        )
    return tensor


def like(values: Tensor, model: object) -> Any:
    """A tensor for a tensor, and an array for anything else."""
    if isinstance(model, Tensor):
        return values.to(model) if model.is_floating_point() else values
    return values.cpu().numpy()


def errors(error: Values, count: int) -> Tensor:
    deviation = finite("error", error)
    if deviation.shape not in ((), (count,)):
        raise InputError(
            f"error has the shape {tuple(deviation.shape)}: give one standard deviation, "
            f"or one for each of the {count} observations"
        )
    if count and float(deviation.min()) <= 0:
        raise InputError("error is a standard deviation, and must be above zero")
    return deviation.expand(count)


def shaped(name: str, function: Function, shape: tuple[int, ...] | None) -> Function:
    """The function, refusing any result but a finite one of (batch, *shape). None is any vector."""

    def call(batch: Tensor) -> Tensor:
        try:
            result = function(batch)
        except (RuntimeError, TypeError, IndexError, AttributeError) as failure:
            given = f"a {batch.dtype} tensor of shape {tuple(batch.shape)}"
            raise InputError(f"{name} failed on {given}: {failure}") from failure
        if not isinstance(result, Tensor):
            raise InputError(f"{name} must return a torch tensor, not {type(result).__name__}")
        expected = (len(batch), *(shape or result.shape[1:2] or (1,)))
        if result.shape != expected:
            raise InputError(
                f"{name} makes the shape {tuple(result.shape)} of {tuple(batch.shape)}, "
                f"where {expected} is needed"
            )
        finite(f"the result of {name}", result)
        return result

    return call


def operator(observe: Function | Values, states: Tensor, count: int | None = None) -> Function:
    """It takes any view or type of these states, and answers in that type."""
    if callable(observe):
        function = shaped("observe", observe, None if count is None else (count,))
        return lambda x: function(x.to(states).reshape(-1, *states.shape[1:])).to(x)
    index = np.asarray(observe.cpu() if isinstance(observe, Tensor) else observe)
    if index.ndim != 1 or (len(index) and index.dtype.kind not in "iu"):
        raise InputError("observe must be a function, or a list of indices into the flat state")
    if count not in (None, len(index)):
        raise InputError(f"observe has {len(index)} indices, but y has {count} values")
    size = states[0].numel()
    if len(index) and not 0 <= index.min() <= index.max() < size:
        raise InputError(f"the indices in observe must be from 0 to {size - 1}")
    return Selection(torch.from_numpy(index.astype(np.int64)).to(states.device))


def require_gradient(name: str, function: Function, batch: Tensor, remedy: str) -> None:
    message = f"{name} has no gradient: write it in torch, with no detach or NumPy{remedy}"
    try:
        with torch.enable_grad():
            batch = batch.clone().requires_grad_()
            torch.autograd.grad(function(batch).sum(), batch)
    except (InputError, RuntimeError) as failure:
        function(batch.detach())  # It may have another fault, which is then the one to name.
        raise InputError(message) from failure
