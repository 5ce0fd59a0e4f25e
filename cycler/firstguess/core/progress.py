"""How far long work has come: on a display if one is set, and otherwise in occasional log lines."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic
from typing import Protocol, TypeVar

log = logging.getLogger(__name__)

LOG_EVERY = 60.0  # seconds. Work that ends sooner says nothing.

Item = TypeVar("Item")


class Display(Protocol):
    """Any thread may call it."""

    def show(self, task: Task) -> None: ...

    def hide(self, task: Task) -> None: ...


_displays: list[Display] = []  # not a context variable, because downloads have their own thread


@contextmanager
def shown_on(display: Display) -> Iterator[None]:
    _displays.append(display)
    try:
        yield
    finally:
        _displays.remove(display)


@dataclass(eq=False)
class Task:
    """A piece of work, which is on the display while its `with` block runs."""

    label: str
    total: int | None = None  # None if it is not known
    done: int = 0  # Work that is resumed starts above zero.
    in_bytes: bool = False
    logged: bool = True  # False for work that has log lines of its own

    def __enter__(self) -> Task:
        self._display = _displays[-1] if _displays else None
        self._first, self._began = self.done, monotonic()
        self._said = self._began
        self.advance(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.hide(self)

    def advance(self, amount: int = 1) -> None:
        self.done += amount
        if self._display:
            self._display.show(self)
        elif self.logged and self.done != self.total and monotonic() - self._said >= LOG_EVERY:
            self._said = monotonic()
            log.info("%s: %s", self.label, ", ".join(filter(None, (self.count, self.time_left))))

    @property
    def count(self) -> str:
        amounts = (self.done, self.total) if self.total else (self.done,)
        if self.in_bytes:
            return " of ".join(f"{amount / 1e6:.1f}" for amount in amounts) + " MB"
        return " of ".join(f"{amount:,}" for amount in amounts)

    @property
    def time_left(self) -> str:
        """At the mean pace so far. It is empty until there is a pace and a total."""
        if not self.total or not self._first < self.done < self.total:
            return ""
        pace = (monotonic() - self._began) / (self.done - self._first)
        seconds = pace * (self.total - self.done)
        if seconds < 100:
            return f"about {max(seconds, 1):.0f} s left"
        if seconds < 6000:
            return f"about {seconds / 60:.0f} min left"
        return f"about {seconds / 3600:.1f} h left"


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """The same items. Each counts as done when the next is asked for."""
    with Task(label, total) as task:
        for item in items:
            yield item
            task.advance()
