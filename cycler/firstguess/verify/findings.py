"""What a verdict is made of."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum


class Severity(IntEnum):
    GOOD = 0
    NOTE = 1  # limits what the verdict can say, and is no fault
    CAUTION = 2
    BAD = 3


@dataclass(frozen=True)
class Finding:
    level: Severity
    text: str  # a clause, like a cycle's warnings

    @property
    def sentence(self) -> str:
        return f"{self.text[:1].upper()}{self.text[1:]}."
