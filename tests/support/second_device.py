"""A device that computes on the CPU, and is as strict as a GPU about where tensors are.

It borrows the name of torch's `meta` device, the only other one that a CPU build can be given.
"""

import re
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import dataclass, field, fields, is_dataclass
from importlib import import_module
from pathlib import Path
from time import process_time
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    return_and_correct_aliasing,
)
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from firstguess_kernels import backend

DEVICE = "meta"
aten = torch.ops.aten
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# The host must wait for these, to learn a value or the size of the result.
_WAITING = (aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount)
_WAITING += (aten._unique2, aten.unique_consecutive, aten._linalg_check_errors)


@dataclass
class Traffic:
    """Counts by the line of the product that caused them."""

    transfers: Counter = field(default_factory=Counter)  # up or down
    scalar_reads: Counter = field(default_factory=Counter)
    launches: Counter = field(default_factory=Counter)  # calls of our own kernels
    # Processor seconds: in those and in torch's operations, and in all else but the simulation.
    on_device: float = 0
    on_host: float = 0


_tallies = []


def _count(kind):
    frame = sys._getframe()
    while frame.f_back and not re.match(r"firstguess(?!.*transfers)", frame.f_globals["__name__"]):
        frame = frame.f_back
    line = f"{'/'.join(Path(frame.f_code.co_filename).parts[-2:])}:{frame.f_lineno}"
    for traffic in _tallies:
        getattr(traffic, kind)[line] += 1


def _converted(value, convert):
    """With each tensor converted, also inside dataclasses."""

    def leaf(item):
        if not is_dataclass(item):
            return convert(item) if torch.is_tensor(item) else item
        twin = copy(item)
        for part in fields(item):
            vars(twin)[part.name] = _converted(getattr(item, part.name), convert)
        return twin

    return tree_map(leaf, value)


def _held(tensor):
    if not isinstance(tensor, Remote) and tensor.ndim and tensor.numel():
        raise MisplacedError(f"a kernel was given a tensor {tuple(tensor.shape)} on the host")
    return getattr(tensor, "held", tensor)


def _check_scalars(value):
    """Triton's interpreter takes NumPy's integers, and its launcher does not."""
    for leaf in tree_leaves(value):
        if is_dataclass(leaf):
            _check_scalars([getattr(leaf, part.name) for part in fields(leaf)])
        elif isinstance(leaf, np.generic):
            raise MisplacedError(f"a kernel was given {leaf!r}, which is no Python number")


class _Launcher:
    """A package's kernels for the device. If they are `compiled`, the CPU's stand in for them."""

    def __init__(self, package, compiled):
        self._module = import_module(f"{package}.{'cpu' if compiled else 'reference'}")
        self._compiled = compiled

    def __getattr__(self, name):
        kernel = getattr(self._module, name)

        def launch(*arguments):
            _count("launches")
            _check_scalars(arguments)
            if not self._compiled:
                return kernel(*arguments)
            with _off_the_host(), _disable_current_modes(), torch._C.DisableTorchFunction():
                return _converted(_computed(kernel, *_converted(arguments, _held)), Remote)

        return launch


@contextmanager
def _off_the_host():
    began = process_time()
    yield
    for traffic in _tallies:
        traffic.on_host -= process_time() - began


def _computed(function, *arguments, **keys):
    """The device's work, as against the host's."""
    began = process_time()
    result = function(*arguments, **keys)
    for traffic in _tallies:
        traffic.on_device += process_time() - began
    return result


@contextmanager
def counting(compiled=False):
    """Inside `second_device`. What the reference kernels copy or read is counted too.

    The `compiled` kernels are fast enough for a cycle of the default size.
    """

    def load(name):
        package, _, form = name.rpartition(".")
        return import_module(name) if form == "cpu" else _Launcher(package, compiled)

    _tallies.append(Traffic(on_host=-process_time()))
    try:
        with mock.patch.object(backend, "import_module", load):
            yield _tallies[-1]
    finally:
        _tallies.pop().on_host += process_time()


class MisplacedError(AssertionError):
    """CUDA would have refused this."""


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        remote = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        torch._C._set_conj(remote, held.is_conj())
        torch._C._set_neg(remote, held.is_neg())
        remote.held = held
        return remote

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        _count("scalar_reads")
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keys=None):
        return _run(operation, arguments, keys or {})


def _is_remote(device):
    return device is not None and torch.device(device).type == DEVICE


def _check(operation, arguments, keys):
    """A GPU takes from the host only scalars, indices and explicit copies."""
    if operation.overloadpacket is aten.copy_:
        return
    if operation.overloadpacket in _INDEXING and isinstance(arguments[0], Remote):
        arguments = (arguments[0], *arguments[2:])
    for leaf in tree_leaves((arguments, keys)):
        if isinstance(leaf, torch.Tensor) and not isinstance(leaf, Remote) and leaf.ndim:
            raise MisplacedError(f"{operation}: a tensor {tuple(leaf.shape)} is on the host")
        if isinstance(leaf, torch.Generator):
            raise MisplacedError(f"{operation}: its generator is on the host")


def _count_traffic(operation, arguments, inputs, to_device):
    kind = operation.overloadpacket
    moved = kind is aten._to_copy and bool(inputs) != to_device and arguments[0].numel()
    if moved or (kind is aten.copy_ and len(inputs) == 1 and arguments[1].ndim):
        _count("transfers")
    elif kind in _WAITING:
        _count("scalar_reads")
    elif kind in _INDEXING:
        for index in (index for index in arguments[1] if index is not None and index.ndim):
            if not isinstance(index, Remote):
                _count("transfers")
            elif index.dtype == torch.bool:
                _count("scalar_reads")


def _run(operation, arguments, keys):
    inputs = [leaf for leaf in tree_leaves((arguments, keys)) if isinstance(leaf, Remote)]
    to_device = _is_remote(keys["device"]) if keys.get("device") else bool(inputs)
    if not (inputs or to_device):
        return operation(*arguments, **keys)
    if operation is not aten._to_copy.default and not operation.name().endswith("_like"):
        _check(operation, arguments, keys)
    if _tallies:
        _count_traffic(operation, arguments, inputs, to_device)
    plain_arguments, plain_keys = tree_map_only(Remote, lambda x: x.held, (arguments, keys))
    if keys.get("device"):
        plain_keys["device"] = torch.device("cpu")
    result = _computed(operation, *plain_arguments, **plain_keys)
    if not to_device or (operation is aten.copy_.default and not isinstance(arguments[0], Remote)):
        return result
    result = tree_map_only(torch.Tensor, Remote, result)
    return return_and_correct_aliasing(operation, arguments, keys, result)


class _Operations(TorchDispatchMode):
    """Also sees those with no tensor on the device yet, such as `zeros` and `to`."""

    def __torch_dispatch__(self, operation, types, arguments=(), keys=None):
        return _run(operation, arguments, keys or {})


class _Constructors(TorchFunctionMode):
    """These skip the dispatcher, and would drop their data on the way to `meta`."""

    def __torch_function__(self, function, types, arguments=(), keys=None):
        keys = keys or {}
        if function is torch.Tensor.new_tensor:
            like, *arguments = arguments
            function, keys = torch.tensor, {"dtype": like.dtype, "device": like.device} | keys
        if function in (torch.tensor, torch.as_tensor) and _is_remote(keys.get("device")):
            return function(*arguments, **keys | {"device": None}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            whole, index, *value = arguments
            if isinstance(whole, Remote):
                parts = index if isinstance(index, tuple) else (index,)
                listed = (torch.as_tensor(p) if _is_sequence(p) else p for p in parts)
                value = [v if torch.is_tensor(v) else torch.tensor(v).to(whole) for v in value]
                arguments = (whole, tuple(listed), *value)
        with _off_the_host():
            return function(*arguments, **keys)


def _is_sequence(index):
    return not torch.is_tensor(index) and hasattr(index, "__len__") and getattr(index, "ndim", 1)


class _Autocast(torch.autocast):
    """`meta` has none of its own."""

    def __init__(self, device_type, *others, **keys):
        super().__init__("cpu" if device_type == DEVICE else device_type, *others, **keys)


@contextmanager
def second_device():
    with _Constructors(), _Operations(), mock.patch("torch.autocast", _Autocast):
        yield DEVICE


def any_device():
    """A real GPU where there is one. For tests that count nothing."""
    return nullcontext("cuda") if torch.cuda.is_available() else second_device()
