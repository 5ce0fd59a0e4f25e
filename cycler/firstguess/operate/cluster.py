"""`map`, on the workers of a Dask cluster."""

from __future__ import annotations

import ctypes
import os
import pickle
import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from firstguess.core.errors import RunError
from firstguess_obsproc.errors import InputError

T = TypeVar("T")

WORKER_WAIT = 900.0  # seconds without any worker; a batch queue may be slow to start one

_DASK_TRIM = "65536"  # the MALLOC_TRIM_THRESHOLD_ that Dask starts its workers with
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class Cluster:
    """Called like `map`. It connects when there is work, and again after `close`."""

    def __init__(self, address: str) -> None:
        self.address = address
        self._client: Any = None

    def __call__(self, function: Callable[..., T], *iterables: Iterable[Any]) -> Iterator[T]:
        # Arguments travel inside the tasks. Scattered ones would be lost with a dead worker,
        # whereas the scheduler can hand a task to another.
        pending: deque[Any] = deque()
        limit = 0
        for arguments in zip(*iterables, strict=False):
            client = self._connected()
            limit = limit or 2 * max(sum(client.nthreads().values()), 2)
            pending.append(_submit(client, function, arguments))
            if len(pending) >= limit:  # keeps workers fed without holding every input at once
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.close()

    def _connected(self) -> Any:
        if self._client is None:
            try:
                from distributed import Client
            except ImportError:
                raise InputError(
                    "cluster needs Dask: in firstguess's checkout, pip install '.[dask]'"
                ) from None
            try:
                self._client = Client(self.address, set_as_default=False)
            except ValueError as error:
                raise InputError(f"cluster: {error}; write it as tcp://HOST:PORT") from None
            except OSError:
                raise RunError(
                    f"cluster: no Dask scheduler answers at {self.address}; start one or unset it"
                ) from None
            # Beside the scheduler the workers are in reach, so results need not pass through it.
            there = self._client.run_on_scheduler(socket.gethostname)
            self._client.direct_to_workers = there == socket.gethostname()
        return self._client

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        while not future.done():
            try:
                future.exception(timeout=min(10, WORKER_WAIT))  # waits, and fetches nothing
            except TimeoutError:
                self._await_worker()
        if future.cancelled():
            raise RunError(f"cluster: lost the scheduler at {self.address}; run again")
        try:
            return pickle.loads(future.result())
        except KilledWorker:
            raise RunError(
                "cluster: a task killed several workers; give them more memory"
            ) from None

    def _await_worker(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=WORKER_WAIT)
        except TimeoutError:
            raise RunError(
                f"cluster: {self.address} has had no worker for {WORKER_WAIT:g} s; start one"
            ) from None


def _submit(client: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    import dask

    from firstguess.operate.parcel import pack  # It imports Dask.

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):  # meant so
        return client.submit(_call, pack((function, arguments)), pure=False)


def _call(task: bytes) -> bytes:
    from firstguess.operate.parcel import pack

    _reuse_freed_memory()
    function, arguments = pickle.loads(task)
    return pack(function(*arguments))


def _reuse_freed_memory() -> None:
    """Dask has glibc give each freed array back at once, and tasks then take up to 60% longer.

    These are the limits that glibc reaches by itself in any other process.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASK_TRIM:
        with suppress(AttributeError):  # Another C library has no such function.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 64 << 20)
