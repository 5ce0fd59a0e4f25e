"""Which implementation runs, and how CPU kernels are compiled and given threads."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.extending import intrinsic
from numpy.typing import NDArray
from torch import Tensor

BACKENDS = ("reference", "cpu", "triton")
Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

_override: ContextVar[str | None] = ContextVar("backend", default=None)

# Every fast-math flag but the two that assume finite numbers: a NaN has to come out again.
_FAST_MATH = {"afn", "arcp", "contract", "nsz", "reassoc"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


@contextmanager
def use(backend: str) -> Iterator[None]:
    """Run this backend inside the block, whatever the device."""
    token = _override.set(backend)
    try:
        yield
    finally:
        _override.reset(token)


def choose(tensor: Tensor) -> str:
    """The backend set by `use`, or by FIRSTGUESS_KERNELS, or else the fastest for the device."""
    if forced := _override.get() or os.environ.get("FIRSTGUESS_KERNELS"):
        if forced not in BACKENDS:
            raise ValueError(
                f"no kernels are called {forced!r}: "
                f"unset FIRSTGUESS_KERNELS or set it to one of {', '.join(BACKENDS)}"
            )
        return forced
    if tensor.is_cpu:
        return "cpu"
    return "triton" if tensor.is_cuda and find_spec("triton") else "reference"


def implementation(package: str, tensor: Tensor) -> ModuleType:
    """The package's `reference`, `cpu` or `triton` module, imported on first use."""
    return import_module(f"{package}.{choose(tensor)}")


def compiled(function: Function) -> Function:
    """A CPU kernel: compiled on first use, kept on disk, and run without the GIL."""
    kernel = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder is writable, so each process compiles for itself.
        kernel.enable_caching()
    return cast(Function, kernel)


def inlined(function: Function) -> Function:
    """A piece of a CPU kernel. It is merged into its caller, whose loops can then vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def _wide_vectors(_typing: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        # llvmlite's own `add` admits only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.none(), generate


# Called at the top of a kernel, this lets it use AVX-512, of which LLVM otherwise takes half.
wide_vectors: Callable[[], None] = intrinsic(_wide_vectors)


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="kernel")


def parallel(kernel: Callable[..., None], tasks: int, *arguments: Any) -> None:
    """Call `kernel(first, last, *arguments)` on ranges that cover `range(tasks)`.

    `torch.set_num_threads` sets the number of threads. They are plain threads, since numba's own
    would bring a second OpenMP runtime. Tensors arrive as NumPy arrays on the same memory.
    Results are the same for any thread count as long as no task touches what another writes.
    """
    arguments = tuple(a.detach().numpy() if isinstance(a, Tensor) else a for a in arguments)
    threads = min(torch.get_num_threads(), tasks)
    if threads <= 1:
        kernel(0, tasks, *arguments)
        return
    pieces = min(4 * threads, tasks)  # enough to even the load; each may set up its own workspace
    queue = deque(pairwise(tasks * piece // pieces for piece in range(pieces + 1)))

    def work() -> None:
        while True:
            try:
                first, last = queue.popleft()
            except IndexError:
                return
            kernel(first, last, *arguments)

    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for other in others:
        if not other.cancel():
            other.result()


def empty(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """CPU memory from NumPy, which asks for huge pages and so is far faster to first touch."""
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def empty_beside(like: Tensor, *shape: int) -> Tensor:
    """The same on any tensor's device."""
    return empty(*shape) if like.is_cpu else like.new_empty(shape)
