"""How far long work has come: a bar on a terminal, and otherwise a line in the log each minute."""

from __future__ import annotations

import io
import logging
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

log = logging.getLogger(__name__)

LOG_EVERY = 60.0  # seconds. Work that ends sooner says nothing.

Item = TypeVar("Item")


class _Log(io.StringIO):
    def write(self, text: str) -> int:
        if text.strip():
            log.info("%s", text.strip())
        return len(text)


class Task(tqdm):  # type: ignore[type-arg]
    """Resumed work starts with some `done`. Work with log lines of its own is not `logged`."""

    monitor_interval = 0  # It needs no thread of its own.

    def __init__(
        self,
        label: str,
        total: int | None = None,
        done: int = 0,
        in_bytes: bool = False,
        logged: bool = True,
    ) -> None:
        style: dict[str, Any] = {"unit": "B", "unit_scale": True} if in_bytes else {}
        if not sys.stderr.isatty():
            style |= {"file": _Log(), "ncols": 0, "position": 0, "disable": not logged}
            style |= {"delay": LOG_EVERY, "mininterval": LOG_EVERY}
        super().__init__(
            desc=label, total=total, initial=done, leave=False, miniters=0, smoothing=0, **style
        )

    def advance(self, amount: int = 1) -> None:
        self.update(amount)


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """The same items. Each counts as done when the next is asked for."""
    with Task(label, total) as task:
        for item in items:
            yield item
            task.advance()
