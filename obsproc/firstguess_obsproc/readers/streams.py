"""BUFR reports as one stream of elements, and the levels that a stream is cut into."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.groups import Index, Mask
from firstguess_obsproc.thermo import Array

Codes = dict[str, int]  # a number for each name that is wanted

OPENING = 0  # the code of a mark that begins each report. Its value is its message's number.


@dataclass(frozen=True)
class Stream:
    """Arrays of shape (element,), in the order of the messages' bits."""

    code: NDArray[np.uint8]
    value: Array  # NaN if it is missing, and 0 for a text
    text: NDArray[np.object_]  # None for a number

    @classmethod
    def blank(cls, size: int) -> Stream:
        return cls(np.full(size, OPENING, np.uint8), np.zeros(size), np.empty(size, object))

    @classmethod
    def of(cls, elements: Sequence[tuple[int, float | str | None]]) -> Stream:
        texts = [value if isinstance(value, str) else None for _, value in elements]
        values = [0 if isinstance(value, str) else value for _, value in elements]
        codes = np.array([code for code, _ in elements], np.uint8)
        return cls(codes, np.array(values, float), np.array(texts, object))

    @classmethod
    def merge(cls, parts: Sequence[Stream]) -> Stream:
        """In the order of the messages."""
        columns = zip(*((p.code, p.value, p.text) for p in (cls.blank(0), *parts)), strict=True)
        whole = cls(*map(np.concatenate, columns))
        return whole[np.argsort(whole.message[whole.report], kind="stable")]

    def __getitem__(self, rows: Mask | Index) -> Stream:
        return Stream(self.code[rows], self.value[rows], self.text[rows])

    def among(self, codes: Codes, names: Collection[str]) -> Mask:
        chosen = np.zeros(256, bool)
        chosen[[codes[name] for name in names]] = True
        return chosen.take(self.code)

    @cached_property
    def report(self) -> Index:
        """Of each element."""
        return np.asarray(np.cumsum(self.code == OPENING) - 1)

    @property
    def message(self) -> Index:
        """Of each report."""
        return np.asarray(self.value[self.code == OPENING], np.intp)

    def agrees(self, other: Stream) -> bool:
        """To the last few bits, which depend on how a decoder applies a scale."""
        return (
            np.array_equal(self.code, other.code)
            and np.array_equal(self.text, other.text)
            and np.allclose(self.value, other.value, 1e-12, 0, equal_nan=True)
        )


def repeats(code: NDArray[np.uint8], starts: Mask) -> Mask:
    """Where levels begin: at `starts`, and at each element that its level already has."""
    size = len(code)
    order = np.argsort(code, kind="stable")
    recurs = np.full(size, size)  # where each element's code comes next
    recurs[order[:-1]] = np.where(np.diff(code[order]) == 0, order[1:], size)
    before = np.flatnonzero(starts[1:])
    recurs[before] = before + 1  # A level also ends at a start.
    end = np.minimum.accumulate(recurs[::-1])[::-1]  # of a level that began at each element
    begins, reached = np.append(starts, True), np.flatnonzero(starts)
    # All reports step from one level to the next together, until each meets its end.
    while len(reached := end[reached][~begins[end[reached]]]):
        begins[reached] = True
    return begins[:-1]


class LevelTable:
    """Levels as columns. Of the elements that share a name and a level, the first counts."""

    def __init__(self, stream: Stream, begins: Mask, codes: Codes, doubted: Mask) -> None:
        self.stream, self._codes, self._level = stream, codes, np.cumsum(begins) - 1
        self.report: Index = stream.report[begins]
        self.opens: Mask = stream.code[begins] == OPENING  # whether it is its report's first
        self.first: Index = np.flatnonzero(self.opens)[self.report]  # that level
        self._values, self._doubted = np.append(stream.value, np.nan), np.append(doubted, False)
        # By name, each level's element in the stream, or -1. Most names occur nowhere.
        held, none = np.bincount(stream.code, minlength=256), np.full(len(self.report), -1)
        self._elements: dict[str, Index] = {name: none for name in codes if not held[codes[name]]}

    def __call__(self, *names: str) -> Array:
        """At each level, the first of these that has a value."""
        values = self._values[self._find(names[0])]
        return np.where(np.isnan(values), self(*names[1:]), values) if names[1:] else values

    def doubted(self, *names: str) -> Mask:
        """Whether the producer doubts any of these, at each level."""
        doubted = np.zeros(len(self.report), bool)
        for name in names if self._doubted.any() else ():
            doubted |= self._doubted[self._find(name)]
        return doubted

    def inherit(self, names: Collection[str], from_first: Mask) -> None:
        """A level without such an element takes the last value before it in its report.

        Where `from_first`, it takes that of the first level, and also in place of a missing value.
        """
        for name in names:
            element = self._find(name)
            if (known := ~np.isnan(self._values[element])).any():
                last = np.maximum.accumulate(
                    np.where(known | self.opens, np.arange(len(element)), 0)
                )
                source = np.where(from_first, self.first, last)
                self._elements[name] = np.where(
                    ~known & (from_first | (element < 0)), element[source], element
                )

    def records(self, names: Collection[str]) -> tuple[list[dict[str, Any]], Index]:
        """These elements, once for each run of levels that shares them, and each level's run."""
        held = {
            name: element
            for name in names
            if not np.isnan(self._values[element := self._find(name)]).all()
        }
        new = self.opens.copy()
        for element in held.values():
            new[1:] |= element[1:] != element[:-1]
        records: list[dict[str, Any]] = [{} for _ in range(new.sum())]
        for name, element in held.items():
            runs = np.flatnonzero(~np.isnan(self._values[element[new]]))
            chosen = self.stream[element[new][runs]]
            for run, value, text in zip(
                runs.tolist(), chosen.value.tolist(), chosen.text, strict=True
            ):
                records[run][name] = text or value
        return records, np.cumsum(new) - 1

    def _find(self, name: str) -> Index:
        if name not in self._elements:
            rows = np.flatnonzero(self.stream.code == self._codes[name])
            rows = rows[np.diff(self._level[rows], prepend=-1) > 0]
            self._elements[name] = np.full(len(self.report), -1)
            self._elements[name][self._level[rows]] = rows
        return self._elements[name]
