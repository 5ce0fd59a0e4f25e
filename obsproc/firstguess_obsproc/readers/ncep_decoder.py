"""NCEP's mnemonics, and WMO's plain templates, as arrays. The only module that knows earth2bufr."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import earth2bufr
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from firstguess_obsproc.groups import Index
from firstguess_obsproc.readers import elements
from firstguess_obsproc.readers.elements import NAMES, Columns, Definition, Repeated, Reports
from firstguess_obsproc.readers.isolation import DecodeError, scratch_file
from firstguess_obsproc.readers.streams import Codes, Stream
from firstguess_obsproc.thermo import Array

_Path = tuple[int, ...]  # a field's number at each depth; their names repeat
_Leaf = tuple[int, pa.Array, Index, Index]  # a code; values; each one's row, and place in it

_BATCH_BYTES = 32 << 20
_BATCHES_AHEAD = 16  # Their sizes are so uneven that with fewer a core is often idle.
_FIXED_REPLICATION = re.compile(r"\b1-\d\d-(?!000)\d{3}\b")
_ASSOCIATED, _JUDGES = re.compile(r"^A\d{6}$"), (elements.FIELD, elements.FOLLOWING)


class LevelBatch:
    """The levels of consecutive reports that share a template.

    The decoder nests a list of structs for every replication. Which lists lead to a mnemonic
    differs between message types and years, so the way there is looked up by name.
    """

    def __init__(self, batch: pa.RecordBatch) -> None:
        self._structs: dict[_Path, pa.StructArray] = {(): batch.to_struct_array()}
        self._fields: dict[_Path, pa.Array] = {}
        self._paths = _mnemonics(self._structs[()].type)
        if not {"SID", "CAT"} <= self._paths.keys():
            raise DecodeError("its reports have no station or no levels, as prepbufr's do")
        self.report: Index = np.arange(batch.num_rows)  # of each level
        self._firsts: dict[_Path, Index | None] = {(): None}  # see `_first`
        if levels := self._paths["CAT"][:-1]:
            if len(levels) > 1:
                raise DecodeError("its levels are nested in an unknown way")
            if self._first(levels) is not None:
                offsets = self._offsets(levels)
                self.report = np.repeat(self.report, np.diff(offsets))
                whole = len(self.report) == len(self._struct(levels))
                entries = None if whole else np.arange(offsets[0], offsets[-1]) + 1
                self._firsts = {(): self.report + 1, levels: entries}
        self.message: Index = batch["_source_message_index"].to_numpy().astype(np.intp)  # by report
        self._newest: dict[str, Array] = {}
        self._columns: dict[str, Array] = {}
        self._depths: dict[_Path, Index] = {}

    @property
    def single_level(self) -> bool:
        """Whether every report has just one."""
        return self._firsts[()] is None

    def stations(self) -> pa.StringArray:
        """One for each report."""
        names = self._field(self._paths["SID"])
        if len(self._paths["SID"]) > 1 or not pa.types.is_string(names.type):
            raise DecodeError("its station identifiers are not text")
        return pc.utf8_trim(names.fill_null("") if names.null_count else names, " \0")

    def has(self, mnemonic: str) -> bool:
        """Whether any level has a value."""
        field = self._field(self._paths[mnemonic]) if mnemonic in self._paths else None
        return field is not None and field.null_count < len(field)

    def __getitem__(self, mnemonic: str) -> Array:
        """The newest event at each level; NaN where there is none. It is read-only."""
        if mnemonic not in self._newest:
            if not self.has(mnemonic):
                values = np.full(len(self.report), np.nan)
            elif (first := self._first(self._paths[mnemonic][:-1])) is None:
                values = self._numbers(mnemonic)
            else:
                values = self._column(mnemonic).take(first)
            values.flags.writeable = False
            self._newest[mnemonic] = values
        return self._newest[mnemonic]

    def get(self, mnemonic: str) -> Array | None:
        """The same, or None if no level has a value."""
        return self[mnemonic] if self.has(mnemonic) else None

    def depth(self, mnemonic: str) -> Index:
        """The number of events at each level."""
        if mnemonic not in self._paths:
            return np.zeros_like(self.report)
        if (path := self._paths[mnemonic][:-1]) not in self._depths:
            if path in ((), self._paths["CAT"][:-1]):
                return np.ones_like(self.report)
            depth, outer = np.diff(self._offsets(path), prepend=0), self._first(path[:-1])
            depth[0] = 0
            self._depths[path] = depth[1:] if outer is None else depth.take(outer)
        return self._depths[path]

    def events(self, mnemonic: str, levels: Index, age: Index | int) -> Array:
        """At these levels, the event that lies `age` below the newest."""
        if not len(levels) or not self.has(mnemonic):
            return np.full(len(levels), np.nan)
        first = self._first(self._paths[mnemonic][:-1])
        place = age + (levels + 1 if first is None else first.take(levels))
        return self._column(mnemonic).take(place * (age < self.depth(mnemonic).take(levels)))

    def _struct(self, path: _Path) -> pa.StructArray:
        if path not in self._structs:
            self._structs[path] = self._field(path).values
        return self._structs[path]

    def _field(self, path: _Path) -> pa.Array:
        if path not in self._fields:
            self._fields[path] = self._struct(path[:-1]).field(path[-1])
        return self._fields[path]

    def _offsets(self, path: _Path) -> Index:
        return np.asarray(self._field(path).offsets.to_numpy())

    def _numbers(self, mnemonic: str) -> Array:
        field = self._field(self._paths[mnemonic])
        if not pa.types.is_floating(field.type):
            raise DecodeError(f"its {mnemonic} is not a number")
        return np.asarray(field.to_numpy(zero_copy_only=False))

    def _column(self, mnemonic: str) -> Array:
        """A NaN, and then every value."""
        if mnemonic not in self._columns:
            self._columns[mnemonic] = np.concatenate([[np.nan], self._numbers(mnemonic)])
        return self._columns[mnemonic]

    def _first(self, path: _Path) -> Index | None:
        """Each level's first entry in the list at `path`, counted from 1; 0 if it has none.

        None says that levels and entries pair off, so that nothing has to be looked up.
        """
        if path not in self._firsts:
            offsets, first = self._offsets(path), self._first(path[:-1])
            filled = offsets[1:] > offsets[:-1]
            if len(self._struct(path)) != len(filled) or not filled.all():
                starts = np.zeros(len(offsets), np.intp)
                starts[1:] = (offsets[:-1] + 1) * filled
                first = starts[1:] if first is None else starts.take(first)
            self._firsts[path] = first
        return self._firsts[path]


@lru_cache(maxsize=64)
def _mnemonics(struct: pa.StructType) -> dict[str, _Path]:
    """The way to the first field of each name."""
    paths: dict[str, _Path] = {}
    for number, field in enumerate(struct):
        if not pa.types.is_list(field.type):
            paths.setdefault(field.name, (number,))
        elif pa.types.is_struct(field.type.value_type):
            for name, inner in _mnemonics(field.type.value_type).items():
                paths.setdefault(name, (number, *inner))
    return paths


def batches(
    path: Path, mnemonics: Collection[str], examples: Collection[int]
) -> Iterator[LevelBatch]:
    """`examples` numbers a message of each template. Later batches are decoded meanwhile."""
    with _opened(path) as source:
        templates = [source.source_structure(number) for number in examples]
        options = _projection(templates, mnemonics)
        for batch in source.iter_batches(prefetch_batches=_BATCHES_AHEAD, **options):
            yield LevelBatch(batch)


def reports(path: Path) -> Iterator[Reports]:
    """Satellite reports, with the elements that have a name in `elements`."""
    done = -1  # the last message given
    try:
        for part in _reports(path, strict=True):
            done = part.message[-1]
            yield part
    except DecodeError as error:
        # Strictness also refuses text that is padded with zeros, though none of it is read here.
        if "IA5" not in str(error):
            raise
        yield from _reports(path, strict=False, after=done)


def _reports(path: Path, strict: bool, after: int = -1) -> Iterator[Reports]:
    with _opened(path, strict) as source:
        batches = source.iter_batches(
            prefetch_batches=2, target_decoded_bytes=_BATCH_BYTES, skip_truncated_messages=True
        )
        for batch in batches:
            message = batch["_source_message_index"].to_numpy().astype(np.intp)
            if (start := int(np.searchsorted(message, after, "right"))) < len(message):
                yield Reports(message[start:], _columns(batch[start:].to_struct_array()))
        for failure in batches.decode_failures:
            raise DecodeError(failure.reason)


def _columns(struct: pa.StructArray) -> Columns:
    columns: Columns = []
    for field, array in zip(struct.type, struct.flatten(), strict=True):
        # An element that the file's own tables do not name is called B and its descriptor.
        name = NAMES.get(field.name) or NAMES.get(field.name.removeprefix("B"))
        if pa.types.is_list(field.type) and pa.types.is_struct(field.type.value_type):
            columns.append(
                Repeated(array.value_lengths().fill_null(0).to_numpy(), _columns(array.flatten()))
            )
        elif name and pa.types.is_floating(field.type):
            columns.append((name, array))
    return columns


def stream(messages: dict[int, bytes], table: dict[int, Definition], codes: Codes) -> Stream:
    """WMO messages of one template, by number. Those that are cut short or odd are left out."""
    entries = {
        f"{code:06}": entry._asdict() | {"mnemonic": entry.name} for code, entry in table.items()
    }
    numbers, parts, table_b = np.array(list(messages)), [], json.dumps(entries)
    with scratch_file(messages.values()) as path:
        with _opened(path, True, table_b):
            pass  # Only strictness refuses unknown operators, but it also refuses padded text.
        with _opened(path, False, table_b) as source:
            for batch in source.iter_batches(messages_per_batch=4096, skip_truncated_messages=True):
                message = numbers[batch["_source_message_index"].to_numpy()]
                parts.append(_flattened(batch.to_struct_array(), message, codes))
    return Stream.merge(parts)


def _flattened(struct: pa.StructArray, message: Index, codes: Codes) -> Stream:
    """A batch as a stream, less the messages that have a space inside an identifier.

    earth2bufr shows a zero byte as a space, where ecCodes ends the text, so ecCodes reads those.
    """
    names = {code for name, code in codes.items() if name.endswith("Name")}
    size, leaves = _leaves(struct, codes)
    start = np.cumsum(size + 1) - size  # after each report's opening
    whole, odd = Stream.blank(int(size.sum()) + len(size)), [message[:0]]
    whole.value[start - 1] = message
    for code, array, report, offset in leaves:
        place = start[report] + offset
        whole.code[place] = code
        if pa.types.is_string(array.type):
            array = pc.utf8_trim(array.fill_null(""), " \0")
            if code not in names:
                odd.append(message[report[np.asarray(pc.match_substring(array, " "))]])
            given = np.asarray(pc.binary_length(array)) > 0
            whole.value[place[~given]] = np.nan
            whole.text[place[given]] = array.to_numpy(zero_copy_only=False)[given]
        else:
            whole.value[place] = array.to_numpy(zero_copy_only=False)
    return whole[np.repeat(~np.isin(message, np.concatenate(odd)), size + 1)]


def _leaves(struct: pa.StructArray, codes: Codes) -> tuple[Index, list[_Leaf]]:
    """How many wanted elements each row of a nested struct has, and the columns that hold them."""
    rows, size, leaves = np.arange(len(struct)), np.zeros(len(struct), np.intp), []
    previous = ""  # the name of the field before
    for number, field in enumerate(struct.type):
        if (factor := field.name.partition("_")[0]) in elements.FACTORS and factor in codes:
            leaves.append((codes[factor], struct.field(number).value_lengths(), rows, size))
            size = size + 1
        if _holds_bit_map(field):  # Confidences and substituted values follow.
            break
        if pa.types.is_list(field.type):
            array = struct.field(number)
            if not pa.types.is_struct(field.type.value_type):
                raise DecodeError("it has a replication of an unknown kind")
            times = array.value_lengths().fill_null(0).to_numpy()
            inner, nested = _leaves(array.flatten(), codes)
            before, ends = np.r_[0, np.cumsum(inner)], np.cumsum(times)
            outer = np.repeat(rows, times)
            offset = before[:-1] + (size - before[ends - times])[outer]
            leaves += [
                (code, values, outer[row], offset[row] + at) for code, values, row, at in nested
            ]
            size = size + before[ends] - before[ends - times]
        elif field.name in codes and field.name != elements.FOLLOWING:
            if (judge := _ASSOCIATED.sub(elements.FIELD, previous)) in _JUDGES:
                leaves.append((codes[judge], struct.field(number - 1), rows, size))
                size = size + 1
            leaves.append((codes[field.name], struct.field(number), rows, size))
            size = size + 1
        previous = field.name
    return size, leaves


def _holds_bit_map(field: pa.Field) -> bool:
    inner = field.type.value_type if pa.types.is_list(field.type) else None
    if inner is not None and pa.types.is_struct(inner):
        return any(map(_holds_bit_map, inner))
    return bool(field.name == "dataPresentIndicator")


@contextmanager
def _opened(
    path: Path, strict: bool = True, table_b: str | None = None
) -> Iterator[earth2bufr.BufrFile]:
    try:
        with earth2bufr.open_bufr(path, table_b_json=table_b, strict=strict) as source:
            yield source
    except ValueError as error:
        raise DecodeError(str(error)) from None
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # Rust's, which cannot be imported
            raise DecodeError(str(error)) from None
        raise


def _projection(templates: list[dict[str, Any]], mnemonics: Collection[str]) -> dict[str, Any]:
    """Options that leave out other mnemonics, which saves a quarter of the decoding time."""

    def paths(fields: list[dict[str, Any]], prefix: str) -> Iterator[str]:
        for field in fields:
            if field["name"] in mnemonics:
                yield prefix + field["name"]
            yield from paths(field.get("children", []), f"{prefix}{field['name']}.")

    # Deep paths need the structural layout, which is the flat one but for fixed replications.
    if any(_FIXED_REPLICATION.search(str(template["active_sequences"])) for template in templates):
        return {}
    wanted = {path for t in templates for path in paths(t["decoded_physical_schema"], "")}
    return {
        "projection": sorted(wanted),
        "projection_missing": "skip",
        "fixed_replication": "structural",
    }
