"""A display of progress that only takes notes."""

from contextlib import contextmanager

from firstguess.core.progress import shown_on


class Notes:
    def __init__(self):
        self.last, self.open = {}, set()

    def show(self, task):
        self.last[task.label] = task.count
        self.open.add(task)

    def hide(self, task):
        self.open.remove(task)


@contextmanager
def watching():
    with shown_on(notes := Notes()):
        yield notes
