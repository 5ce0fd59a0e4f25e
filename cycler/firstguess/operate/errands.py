"""A thread that reads and writes files while the main one computes."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Errands:
    """Jobs run one at a time, in the order in which they were started. None outlives the block."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="errands")
        self._started: deque[Future[object]] = deque()

    def start(self, job: Callable[..., object], *arguments: object) -> None:
        self._started.append(self._thread.submit(job, *arguments))

    def wait(self) -> None:
        """Until all are done. The first failure is raised here."""
        while self._started:
            self._started.popleft().result()

    def __enter__(self) -> Errands:
        return self

    def __exit__(self, *_: object) -> None:
        """A job's failure replaces the block's own, because that work came first."""
        self._thread.shutdown()
        self.wait()
