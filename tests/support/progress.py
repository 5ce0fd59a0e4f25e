"""Notes of how far each task had come when it ended."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

from firstguess.core.progress import Task


@contextmanager
def watching():
    notes, close = SimpleNamespace(last={}), Task.close

    def noting(task):
        if not task.disable:
            notes.last[task.desc] = f"{task.n:,} of {task.total:,}"
        close(task)

    with mock.patch.object(Task, "close", noting):
        yield notes
