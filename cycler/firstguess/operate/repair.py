"""Putting back a recent cycle's damaged files, by making the cycle again beside them.

A file is put back only if it comes out with the checksum that it had, so later cycles still follow
from it. A failure stops nothing: it is logged once, and `status` goes on naming the file.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from firstguess.core.errors import RunError, describe
from firstguess.operate.position import Position
from firstguess.store.layout import RECORD, name_of, sha256
from firstguess.store.reading import CHECKED, StoredCycle, list_cycles, read_note
from firstguess.store.writer import Writer
from firstguess_obsproc.errors import InputError

if TYPE_CHECKING:
    from firstguess.operate.products import Draft

log = logging.getLogger(__name__)

_DIFFERENT = "the cycle does not come out as it did: its inputs, settings or release have changed"

Remake = Callable[[Position, StoredCycle], "Draft"]  # from the position before a cycle


def repair(writer: Writer, position: Position, remake: Remake) -> None:
    """Of the cycles up to `position.previous`."""
    if position.previous is None:
        return
    cycles = [c for c in list_cycles(writer.directory) if c.time <= position.previous.time]
    failed_before, failed = read_note(writer.directory, "repairs"), {}
    for cycle in cycles[-CHECKED:]:
        name, damaged = name_of(cycle.time), cycle.damaged()
        if not damaged:
            continue
        if failed_before.get(name) == _DIFFERENT:  # It would again, at every wake-up.
            failed[name] = _DIFFERENT
            continue
        before = writer.place_of(cycle.time - position.config.step)
        previous = None if cycle.time == position.start else before
        try:
            _put_back(writer, cycle, damaged, remake(replace(position, previous=previous), cycle))
            log.warning("%s: made %s again, which was damaged", name, ", ".join(damaged))
        except (InputError, RunError, OSError) as error:
            failed[name] = describe(error)
            if failed[name] != failed_before.get(name):
                log.warning("%s: cannot make %s again: %s", name, ", ".join(damaged), failed[name])
    if failed or failed_before:
        writer.note("repairs", failed)


def _put_back(writer: Writer, cycle: StoredCycle, damaged: list[str], draft: Draft) -> None:
    from firstguess.operate.products import write_cycle

    if RECORD in damaged:  # Then the files that are there must vouch for the new record.
        expected = {p.name: sha256(p) for p in cycle.path.glob("*.*") if p.name != RECORD}
    else:
        expected = {name: cycle.record()["files"][name] for name in damaged}
    with writer.staging() as folder:
        if not write_cycle(folder, draft)["files"].items() >= expected.items():
            raise RunError(_DIFFERENT)
        for name in damaged:
            (folder / name).replace(cycle.path / name)
