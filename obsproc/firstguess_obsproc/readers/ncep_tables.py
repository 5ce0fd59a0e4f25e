"""The tables that NCEP embeds in its BUFR files, and which messages belong to them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.readers.bufr import TABLES, Message

BYTE_COUNT = 0x3F00  # descriptor 0-63-000, with which NCEP begins a report
VIRTMP = 8  # the program that makes temperatures virtual, unless the tables number it otherwise

# A dump's message types are NC, a category and a subcategory, as in NC002001.
_NUMBERED = re.compile(r"[A-Z]{2}(\d{3})(\d{3})")
_ALIKE = attrgetter("category", "subcategory", "time", "template")


@dataclass
class Dump:
    """Embedded tables and the messages that they describe."""

    tables: list[Message] = field(default_factory=list)
    reports: list[Message] = field(default_factory=list)
    types: dict[tuple[int, ...], str] = field(default_factory=dict)  # by category and subcategory
    virtmp: int = VIRTMP

    def add_tables(self, message: Message) -> None:
        self.tables.append(message)
        text = bytes(message.data[message.payload : -4])
        # Table A comes first: a count, then 67 characters for each type's number and name.
        for at in range(1, 1 + 67 * sum(text[:1]), 67):
            if entry := re.match(rb"(\d{3})(\w{1,8})", text[at : at + 11]):
                name = entry[2].decode()
                numbered = _NUMBERED.fullmatch(name)
                self.types[tuple(map(int, numbered.groups() if numbered else [entry[1]]))] = name
        if program := re.search(rb"363(\d{3})VIRTMP ", text):
            self.virtmp = int(program[1])

    def kind(self, message: Message) -> str:
        """The name of the message's type; blank if these tables have none for it."""
        by_category = self.types.get((message.category,), "")
        return self.types.get((message.category, message.subcategory), by_category)

    def runs(self) -> Iterator[tuple[str, list[Message]]]:
        """Neighbouring messages that agree in type, time and template, with that type's name."""
        for _, alike in groupby(self.reports, _ALIKE):
            run = list(alike)
            yield self.kind(run[0]), run


def separate(name: str, messages: Sequence[Message]) -> tuple[list[Dump], list[Message]]:
    """NCEP's messages under their tables, and the messages that follow WMO's tables."""
    dumps, standard = [Dump()], []
    for message in messages:
        if message.category == TABLES:
            if dumps[-1].reports:
                dumps.append(Dump())
            dumps[-1].add_tables(message)
        elif not message.subsets:
            continue  # NCEP notes the time of a dump in empty messages
        elif (message.descriptor >> 8) & 63 >= 48 and dumps[-1].kind(message):
            if message.time is None:
                raise InputError(f"{name}: a message has no valid date; fetch the file again")
            dumps[-1].reports.append(message)
        elif message.descriptor == BYTE_COUNT:
            lack = "lack a type of its messages" if dumps[-1].tables else "are missing"
            raise InputError(
                f"{name}: NCEP BUFR whose embedded tables {lack}; "
                "use the whole file, which begins with them"
            )
        else:
            standard.append(message)
    return [dump for dump in dumps if dump.reports], standard
