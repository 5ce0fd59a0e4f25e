"""`map`, on the workers of a Dask cluster."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from firstguess.core.errors import RunError
from firstguess_obsproc.errors import InputError

T = TypeVar("T")

WORKER_WAIT = 900.0  # seconds without any worker; a batch queue may be slow to start one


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
            pending.append(client.submit(_call, _Task(function, arguments), pure=False))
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
            return future.result()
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


class _Task:
    """Opaque to Dask, which would otherwise search the arguments for tasks and rebuild them."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments


def _call(task: _Task) -> Any:
    return task.function(*task.arguments)
