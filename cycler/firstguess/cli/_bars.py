"""Progress bars on a terminal."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Any

from firstguess.core.progress import Task

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID


class Bars:
    """One line for each task in hand. While there is none, the terminal is left alone."""

    def __init__(self) -> None:
        self._screen: Progress | None = None
        self._lines: dict[Task, TaskID] = {}
        self._lock = threading.Lock()
        self._closed = False

    def show(self, task: Task) -> None:
        with self._lock:
            if self._closed:
                return
            self._screen = screen = self._screen or _new_screen()
            line: dict[str, Any] = {
                "description": task.label,
                "total": task.total,
                "completed": task.done,
                "count": task.count if task.total or task.done else "",
                "left": task.time_left,
            }
            if task in self._lines:
                screen.update(self._lines[task], **line)
            else:
                self._lines[task] = screen.add_task(**line)

    def hide(self, task: Task) -> None:
        with self._lock:
            if self._screen and task in self._lines:
                self._screen.remove_task(self._lines.pop(task))
                if not self._lines:
                    self._screen.stop()
                    self._screen = None

    def close(self) -> None:
        """Give the cursor back, even if an error or another thread has left a task open."""
        with self._lock:
            self._closed = True
        for task in list(self._lines):
            self.hide(task)


def _new_screen() -> Progress:
    from rich import progress
    from rich.console import Console

    screen = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description:20}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[count]}"),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[left]}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,  # It may be a pipe that waits for JSON.
    )
    screen.start()
    return screen
