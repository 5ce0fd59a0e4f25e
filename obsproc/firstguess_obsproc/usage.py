"""Which report types are used, which are only compared with the background, and which are not."""

from __future__ import annotations

import re
from collections.abc import Iterable
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc import types
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations, Variable

# What NCEP's global analysis only monitors. It also monitors land stations' temperature, humidity
# and wind, having no analysis of them. We have, and use them.
MONITORED = (
    *("126", "132:ps"),  # RASS temperatures, and a dropsonde's pressure at the sea
    *("130:q", "131:q", "134:q", "135:q"),  # the humidity of aircraft, but for ACARS
    *("210", "224", "228", "285"),  # synthetic cyclones, radars, Japanese profilers, QuikSCAT
    *("240", "241", "251", "256"),  # GOES short-wave and visible winds, INSAT's, and unknown ones
)


class Usage(IntEnum):
    USE = 0
    MONITOR = 1
    IGNORE = 2


def parse_entry(text: str) -> tuple[int, tuple[int, ...]]:
    """A report type, as in `224`, or one of its variables, as in `134:q`."""
    match = re.fullmatch(r"([0-9]{1,3})(?:\s*:\s*(\w+))?", text.strip())
    name = (match[2] or "").lower() if match else ""
    codes = {variable.name: code for code, variable in types.variables().items()}
    if not match or (name and name not in codes):
        raise InputError(
            f"{text!r} is no report type: write its number, as in 224, or add one of "
            f"{', '.join(codes)}, as in 134:q"
        )
    winds = (Variable.U, Variable.V)
    return int(match[1]), winds if name in ["u", "v"] else (codes[name],) if name else ()


def usage_of(
    table: Observations, use: Iterable[str], monitor: Iterable[str], ignore: Iterable[str]
) -> NDArray[np.uint8]:
    """The user's entries override the defaults, and one for a variable overrides its type's."""
    given = [
        (parse_entry(text), Usage(n))
        for n, entries in enumerate((use, monitor, ignore))
        for text in entries
    ]
    rules = [(parse_entry(text), Usage.MONITOR) for text in MONITORED]
    rules += sorted(given, key=lambda rule: bool(rule[0][1]))
    usage = np.zeros((1000, types.CODES), np.uint8)
    for (report_type, variables), choice in rules:
        usage[report_type, list(variables or range(types.CODES))] = choice
    return np.asarray(usage[table.report_type.clip(0, 999), table.variable])
