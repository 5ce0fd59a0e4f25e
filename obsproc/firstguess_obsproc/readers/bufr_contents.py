"""Sorting a BUFR file's messages among their readers, and naming those that have none."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import replace

from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.readers import bufr, prepbufr, satellites, wmo
from firstguess_obsproc.readers.containers import Member
from firstguess_obsproc.readers.decoded import Counts, Decoded, Span, Window, touches
from firstguess_obsproc.readers.ncep_tables import Dump, separate

log = logging.getLogger(__name__)

_READABLE = (
    "give prepbufr, or BUFR of SYNOP, ships, TEMP, profilers, aircraft, occultations, "
    "satellite winds, AMSU-A, MHS or ATMS"
)
# NCEP's dumps, by how the names of their message types begin. prepbufr is made from the first.
_BEFORE_PREPBUFR = {
    "NC000": "land reports",
    "NC001": "marine reports",
    "NC002": "soundings",
    "NC004": "aircraft reports",
    "NC006": "radar reports",
    "NC255": "mesonet reports",
}
_OTHERS = {
    "NC003": "an NCEP dump of satellite soundings",
    "NC008": "an NCEP dump of ozone or other constituents",
    "NC012": "an NCEP dump of satellite surface data",
    "NC021": "an NCEP dump of other radiances",
    "NC031": "an NCEP dump of ocean data",
    "WMO category 3": "satellite soundings",
    "WMO category 6": "radar data",
    "WMO category 12": "satellite surface data",
    "WMO category 21": "radiances",
    "WMO category 31": "ocean data",
}


class _Sorted:
    """A file's messages, by their readers."""

    def __init__(self, member: Member) -> None:
        messages, self.damaged = bufr.split_feed(member)
        dumps, standard = separate(member.name, messages)
        if not dumps and not standard:
            raise IncompleteError(
                f"{member.name}: holds no reports; wait until it is complete, or fetch it again"
            )
        self.prepbufr = _part(dumps, from_satellites=False)  # and the types that nothing reads
        self.dumps = _part(dumps, from_satellites=True)
        self.conventional = [message for message in standard if message.category in wmo.KINDS]
        others = [message for message in standard if message.category not in wmo.KINDS]
        self.templates = satellites.templates(member.name, others)
        self.satellite, self.unread = list[bufr.Message](), list[tuple[bufr.Message, str]]()
        for message in others:
            if satellites.is_read(kind := self.templates[message.category, message.template].kind):
                self.satellite.append(message)
            else:
                self.unread.append((message, kind or f"WMO category {message.category}"))
        if not (self.dumps or self.conventional or self.satellite or prepbufr.spans(self.prepbufr)):
            kinds = {dump.kind(message) for dump in dumps for message in dump.reports}
            raise _refusal(member.name, sorted(kinds | {kind for _, kind in self.unread}))


def read(member: Member, window: Window | None) -> Decoded:
    name, file = member.name, _Sorted(member)
    skipped = Counter(kind for message, kind in file.unread if touches(message.span, window))
    skipped += Counter({wmo.UNDECODABLE: file.damaged})
    decoded = Decoded.concatenate(
        [
            prepbufr.read(name, file.prepbufr, window),
            satellites.read_dumps(name, file.dumps, window),
            wmo.read(name, file.conventional, window),
            satellites.read_wmo(name, file.satellite, file.templates, window),
            Decoded.empty(Counts(skipped=skipped)),
        ]
    )
    if lost := decoded.messages.skipped[wmo.UNDECODABLE]:
        what = "1 message that is" if lost == 1 else f"{lost} messages that are"
        log.warning("%s: skipped %s damaged or in need of local tables", name, what)
    return decoded


def spans(member: Member) -> set[Span]:
    name, file = member.name, _Sorted(member)
    times = prepbufr.spans(file.prepbufr) | satellites.dump_spans(file.dumps)
    times |= wmo.spans(name, file.conventional)
    times |= satellites.wmo_spans(name, file.satellite, file.templates)
    if not times:
        raise InputError(f"{name}: no report or header has a valid date; fetch it again")
    return times


def _part(dumps: list[Dump], from_satellites: bool) -> list[Dump]:
    parts = []
    for dump in dumps:
        runs = (run for kind, run in dump.runs() if satellites.is_read(kind) == from_satellites)
        if reports := [message for run in runs for message in run]:
            parts.append(replace(dump, reports=reports))
    return parts


def _refusal(name: str, kinds: list[str]) -> InputError:
    listed = ", ".join(kinds[:5])
    if what := _BEFORE_PREPBUFR.get(kinds[0][:5]):
        return InputError(
            f"{name}: an NCEP dump of {what} ({listed}), which is the step before prepbufr; "
            "give the cycle's prepbufr file"
        )
    if kinds == [wmo.UNDECODABLE]:
        return InputError(
            f"{name}: cannot be decoded (its template is damaged, or needs local tables that "
            "ecCodes lacks); fetch it again, or add them with ECCODES_EXTRA_DEFINITION_PATH"
        )
    meanings = {_OTHERS.get(kind) or _OTHERS.get(kind[:5]) for kind in kinds}
    if named := sorted(filter(None, meanings)):
        listed += f" ({', '.join(named)})"
    return InputError(f"{name}: BUFR with no conventional observations, only {listed}; {_READABLE}")
