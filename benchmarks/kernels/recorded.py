"""Time the kernels that a program calls, on its own arguments, beside their references in torch."""

from __future__ import annotations

import logging
import signal
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from unittest import mock

import torch
from harness import DEVICE, once
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from firstguess_kernels import backend

TITLES = ("Kernel", "Calls", "Its largest, ms", "Eager PyTorch", "torch.compile")


@dataclass
class Calls:
    """How often a kernel ran, and the arguments of its largest call."""

    count: int = 0
    size: int = -1
    arguments: tuple = ()


class _Recorder:
    def __init__(self, module: ModuleType, record: dict[tuple[str, str], Calls]) -> None:
        self._module, self._record = module, record

    def __getattr__(self, name: str) -> Callable:
        def call(*arguments):
            calls = self._record.setdefault((self._module.__name__, name), Calls())
            size = sum(x.numel() for x in tree_leaves(arguments) if isinstance(x, Tensor))
            calls.count += 1
            if size > calls.size:
                calls.size, calls.arguments = size, _copied(arguments)
            return getattr(self._module, name)(*arguments)

        return call


@contextmanager
def recording() -> Iterator[dict[tuple[str, str], Calls]]:
    """The calls inside the block, by module and function."""
    record: dict[tuple[str, str], Calls] = {}
    with mock.patch.object(backend, "import_module", lambda m: _Recorder(import_module(m), record)):
        yield record


def compared(record: dict[tuple[str, str], Calls], seconds: float) -> Iterator[list[str]]:
    """A row of `TITLES` for each kernel. The baselines share so many seconds."""
    end = time.monotonic() + seconds
    logging.getLogger("torch._dynamo").setLevel(logging.ERROR)  # It warns of each break in a graph.
    torch.compile(lambda x: x + 1)(torch.ones(8, device=DEVICE))  # Its imports must not be stopped.
    for done, ((module, name), calls) in enumerate(sorted(record.items())):
        package = module.rpartition(".")[0]
        ours = _median(getattr(import_module(module), name), calls.arguments)
        cells = [f"{package.partition('.')[2]}.{name}", str(calls.count), f"{ours * 1e3:,.2f}"]
        if reference := getattr(import_module(f"{package}.reference"), name, None):
            share = (end - time.monotonic()) / (len(record) - done)
            for function, limit in ((reference, share / 4), (torch.compile(reference), share)):
                cells.append(_baseline(function, calls.arguments, limit))
        yield [*cells, "", ""][: len(TITLES)]


class _Late(BaseException):
    """No Exception, which torch's compiler would catch."""


def _baseline(function: Callable, arguments: tuple, limit: float) -> str:
    def stop(*_: object) -> None:
        raise _Late

    limit = max(limit, 0.1)
    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit, 1)  # and again, for a finaliser would swallow it
    try:
        with backend.use("reference"):
            return f"{_median(function, arguments) * 1e3:,.2f}"
    except _Late:
        return f"stopped after {limit:.1f} s"
    except torch._dynamo.exc.TorchDynamoException as error:
        return f"does not compile ({type(error).__name__})"
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        torch.compiler.reset()


@torch.no_grad()
def _median(function: Callable, arguments: tuple) -> float:
    """Of three calls after one to warm up. Each gets copies, for some kernels work in place."""
    copies = (_copied(arguments) for _ in range(4))
    return statistics.median([once(lambda x=x: function(*x)) for x in copies][1:])


def _copied(arguments: tuple) -> tuple:
    return tree_map_only(Tensor, lambda x: x.detach().clone(), arguments)
