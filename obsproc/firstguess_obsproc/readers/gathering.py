"""Joining a decoder's parts as they arrive, so that no copying is left for the end."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from firstguess_obsproc.observations import Observations, optional
from firstguess_obsproc.readers.decoded import Counts, Decoded
from firstguess_obsproc.readers.isolation import decode_in_parts

_BYTES_PER_ROW = 12  # Few files are denser. Room that is never written to takes no memory.


def gather(
    name: str,
    chunks: Sequence[memoryview],
    decoder: Callable[..., Iterator[Decoded]],
    *args: Any,
    **limits: float,
) -> Decoded:
    """`decode_in_parts`, with the parts joined."""
    gathered = Gathered(sum(map(len, chunks)))
    if chunks:
        decode_in_parts(name, chunks, gathered.add, decoder, *args, **limits)
    return gathered.whole()


class _Growing:
    def __init__(self, dtype: DTypeLike, room: int) -> None:
        self._room = np.empty(room, dtype)
        self.values = self._room[:0]

    def extend(self, values: NDArray[Any]) -> None:
        start, end = len(self.values), len(self.values) + len(values)
        if end > len(self._room):
            self._room = np.empty(2 * end, self._room.dtype)
            self._room[:start] = self.values
        self._room[start:end] = values
        self.values = self._room[:end]


class Gathered:
    """The rows and counts so far, of a file of `size` bytes. No station may be null."""

    def __init__(self, size: int) -> None:
        self._counts, self._rows, self._room = Counts(), 0, size // _BYTES_PER_ROW
        self._columns: dict[str, _Growing] = {}
        # The stations, as Arrow lays out text.
        self._letters, self._offsets = _Growing(np.uint8, size), _Growing(np.int32, self._room)
        self._offsets.extend(np.zeros(1, np.int32))

    def add(self, part: Decoded) -> None:
        self._counts += part.messages
        if not len(table := part.observations):
            return
        for name in table.held().keys() - {"station", *self._columns}:
            self._columns[name] = _Growing(table[name].dtype, self._room)
            if self._rows:
                self._columns[name].extend(np.broadcast_to(optional()[name], self._rows))
        for name, column in self._columns.items():
            column.extend(table[name])
        _, offsets, letters = table.station.buffers()
        offsets = np.frombuffer(offsets, np.int32, len(table) + 1, 4 * table.station.offset)
        self._letters.extend(np.frombuffer(letters, np.uint8)[offsets[0] : offsets[-1]])
        self._offsets.extend(offsets[1:] + (len(self._letters.values) - offsets[-1]))
        self._rows += len(table)

    def whole(self) -> Decoded:
        if not self._rows:
            return Decoded.empty(self._counts)
        text = (pa.py_buffer(buffer.values) for buffer in (self._offsets, self._letters))
        columns = {name: column.values for name, column in self._columns.items()}
        station = pa.StringArray.from_buffers(self._rows, *text)
        return Decoded(Observations.from_columns(columns | {"station": station}), self._counts)
