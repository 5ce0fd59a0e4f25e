"""NCEP's mnemonics as flat arrays. The only module that knows earth2bufr."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import earth2bufr
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from firstguess_obsproc.readers.isolation import DecodeError
from firstguess_obsproc.thermo import Array

Index = NDArray[np.intp]
_Path = tuple[int, ...]  # a field's number at each depth; their names repeat


class Batch:
    """The levels of consecutive reports that share a template.

    The decoder nests a list of structs for every replication. Which lists lead to a mnemonic
    differs between message types and years, so the way there is looked up by name.
    """

    def __init__(self, batch: pa.RecordBatch) -> None:
        self._structs = {(): batch.to_struct_array()}
        self._paths: dict[str, _Path] = {}
        self._find_mnemonics((), self._structs[()])
        if not {"SID", "CAT"} <= self._paths.keys():
            raise DecodeError("its reports have no station or no levels, as prepbufr's do")
        self.report: Index = np.arange(batch.num_rows)  # of each level
        ranges = {}
        if levels := self._paths["CAT"][:-1]:
            if len(levels) > 1:
                raise DecodeError("its levels are nested in an unknown way")
            offsets = batch.column(levels[0]).offsets.to_numpy()
            self.report = np.repeat(self.report, np.diff(offsets))
            ranges[levels] = np.arange(offsets[0], offsets[-1]), np.ones_like(self.report)
        self._ranges = ranges | {(): (self.report, np.ones_like(self.report))}
        self.message: Index = batch["_source_message_index"].to_numpy()[self.report].astype(np.intp)

    def stations(self) -> pa.StringArray:
        """One for each report."""
        names = self._field(self._paths["SID"])
        if len(self._paths["SID"]) > 1 or not pa.types.is_string(names.type):
            raise DecodeError("its station identifiers are not text")
        return pc.utf8_trim(names.fill_null(""), " \0")

    def __getitem__(self, mnemonic: str) -> Array:
        """The newest event at each level; NaN where there is none."""
        return self.event(mnemonic, 0)

    def depth(self, mnemonic: str) -> Index:
        """The number of events at each level."""
        if mnemonic not in self._paths:
            return np.zeros_like(self.report)
        return self._range(self._paths[mnemonic][:-1])[1]

    def event(self, mnemonic: str, age: Index | int) -> Array:
        """The event that lies `age` below the newest."""
        if mnemonic not in self._paths:
            return np.full(len(self.report), np.nan)
        field = self._field(self._paths[mnemonic])
        if not (pa.types.is_floating(field.type) or pa.types.is_integer(field.type)):
            raise DecodeError(f"its {mnemonic} is not a number")
        first, depth = self._range(self._paths[mnemonic][:-1])
        values = np.append(field.to_numpy(zero_copy_only=False), np.nan)
        values[np.abs(values) >= 1e10] = np.nan  # NCEP's programs write 1e11 for "missing"
        return np.asarray(values[np.where(age < depth, first + age, -1)])

    def _find_mnemonics(self, path: _Path, struct: pa.StructArray) -> None:
        for number, field in enumerate(struct.type):
            if not pa.types.is_list(field.type):
                self._paths.setdefault(field.name, (*path, number))
            elif pa.types.is_struct(field.type.value_type):
                inner = self._structs[*path, number] = struct.field(number).values
                self._find_mnemonics((*path, number), inner)

    def _field(self, path: _Path) -> pa.Array:
        return self._structs[path[:-1]].field(path[-1])

    def _range(self, path: _Path) -> tuple[Index, Index]:
        """Where each level's entries begin in the list at `path`, and how many there are."""
        if path not in self._ranges:
            outer, number = self._range(path[:-1])
            offsets = self._field(path).offsets.to_numpy().astype(np.intp)
            outer = np.where(number > 0, outer, -1)
            self._ranges[path] = offsets[outer], np.append(np.diff(offsets), 0)[outer]
        return self._ranges[path]


def batches(path: Path) -> Iterator[Batch]:
    try:
        with earth2bufr.open_bufr(path, strict=True) as source:
            for batch in source.iter_batches(prefetch_batches=2):
                yield Batch(batch)
    except ValueError as error:
        raise DecodeError(str(error)) from None
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # Rust's, which cannot be imported
            raise DecodeError(str(error)) from None
        raise
