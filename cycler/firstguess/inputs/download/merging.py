"""One prepbufr file from two copies of a cycle, each of which lacks some reports."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

from firstguess_obsproc.readers.bufr import split
from firstguess_obsproc.readers.containers import members
from firstguess_obsproc.readers.ncep_tables import Dump, separate


def merge(first: Path, second: Path, out: Path) -> Path:
    """Take each type of message from the copy with more reports of it, so that none comes twice.

    Returns `out`, or one of the copies if the other adds nothing to it.
    """
    copies = _dumps(first), _dumps(second)
    ours, theirs = map(_reports, copies)
    better = {kind for kind in theirs if theirs[kind] > ours[kind]}
    if not better:
        return first
    if theirs >= ours:
        return second
    with out.open("wb") as file:
        for dumps, is_second in zip(copies, (False, True), strict=True):
            for dump in dumps:  # each under its own tables, which the copies need not share
                kept = [m for m in dump.reports if (dump.kind(m) in better) == is_second]
                file.writelines(message.data for message in (dump.tables + kept if kept else ()))
    return out


def _dumps(path: Path) -> list[Dump]:
    files = (member for member in members(path) if member.format == "bufr")
    return [dump for member in files for dump in separate(member.name, split(member))[0]]


def _reports(dumps: list[Dump]) -> Counter[str]:
    counts = Counter[str]()
    for dump in dumps:
        for message in dump.reports:
            counts[dump.kind(message)] += message.subsets
    return counts
