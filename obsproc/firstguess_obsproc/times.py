"""Times as people write them."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.text import narrow

_MONTHS = (  # noqa: SIM905
    "january february march april may june july august september october november december"
).split()

_CLOCK = (
    r"(?P<hour>\d{1,2})"
    r"(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?P<half>[ap]m)?"
)
_PACKED_CLOCK = r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?"
_ZONE = r" ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",  # dots always put the day first
    r"(?P<first>\d\d?)[-/](?P<other>\d\d?)[-/](?P<year>\d{4})",
    r"(?:[a-z]+, )?(?P<day>\d\d?)\.?[- ]?(?P<month>[a-z]{3,9})\.?[- ]?(?P<year>\d{4})",
    r"(?:[a-z]+, )?(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
)
_PACKED_DATE = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        *(f"{date}(?:(?:[t_]|,? ){_CLOCK}{_ZONE}|z)?" for date in (*_DATES, _PACKED_DATE)),
        *(f"{date}[t_ ]{_PACKED_CLOCK}{_ZONE}" for date in (_DATES[0], _PACKED_DATE)),
        _PACKED_DATE + _PACKED_CLOCK + _ZONE,
    )
]
_SERIAL = re.compile(r"(?P<days>[1-9][0-9]{4})(?:(?: 0)?[.,](?P<fraction>[0-9]+)| (?P<clock>.+))?")
_SERIAL_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
# Of this century. Astronomers count days too, and a larger number is more likely theirs.
_FIRST_MODIFIED_JULIAN_DAY = 51544


def parse_time(text: str, *, day_first: bool | None = None) -> datetime:
    """A time in UTC, to the second. An offset is honoured; without one, UTC is meant.

    01/02/1989 is refused unless `day_first` says how to read it.
    """
    parts = _parts(text)
    try:
        if "first" in parts:
            parts["day"], parts["month"] = _day_and_month(text, parts, day_first)
        if not 1700 < int(parts["year"]) < 2300:
            raise ValueError(f"its year would be {parts['year']}; write all four digits")
        hour, minute, second = (int(parts.get(key, 0)) for key in ("hour", "minute", "second"))
        if "half" in parts:
            if not 1 <= hour <= 12:
                raise ValueError("am and pm need an hour from 1 to 12")
            hour = hour % 12 + 12 * (parts["half"] == "pm")
        day = datetime(int(parts["year"]), _month(parts["month"]), int(parts["day"]), tzinfo=UTC)
        if (hour, minute, second) == (24, 0, 0):
            return day + timedelta(days=1) - _offset(parts)
        return day.replace(hour=hour, minute=minute, second=second) - _offset(parts)
    except ValueError as error:
        raise InputError(f"{text!r} is not a time: {error}") from None


def shows_day_first(text: str) -> bool | None:
    """True for 20/11/2018, False for 11/20/2018, None for anything that does not settle it."""
    match = re.match(r"\s*([0-9]{1,2})[-/]([0-9]{1,2})[-/]", text)
    if not match or max(int(match[1]), int(match[2])) <= 12:
        return None
    return int(match[1]) > 12


def from_serial(text: str) -> datetime | None:
    """The time of a spreadsheet's count of days, such as 43424.5; None for any other text.

    A time of day may follow a whole number of days, as a fraction or as a clock.
    """
    serial = _SERIAL.fullmatch(text)
    if not serial or int(serial["days"]) >= _FIRST_MODIFIED_JULIAN_DAY:
        return None
    day = _SERIAL_EPOCH + timedelta(days=int(serial["days"]))
    if serial["clock"]:
        return parse_time(f"{day:%Y-%m-%d} {serial['clock']}")
    return day + timedelta(seconds=round(86400 * float(f"0.{serial['fraction'] or 0}")))


def stated_parts(text: str) -> set[str]:
    """Which of "day", "hour" and "zone" the text gives. None, if it is no time."""
    with suppress(InputError):
        serial = _SERIAL.fullmatch(text)
        parts = _parts(text) if serial is None else {k for k, v in serial.groupdict().items() if v}
        clues = {"hour": ("hour", "fraction", "clock"), "zone": ("utc", "sign")}
        return {"day", *(part for part, keys in clues.items() if any(k in parts for k in keys))}
    return set()


def _parts(text: str) -> dict[str, str]:
    plain = narrow(text).lower()
    if not plain.isascii():
        plain = re.sub("[\u2010-\u2015\u2212年月]", "-", plain).replace("日", " ")
        plain = re.sub("[時时分秒]", ":", plain).removesuffix(":")
    plain = " ".join(plain.split())
    for form in _FORMS:
        if match := form.fullmatch(plain):
            return {key: value for key, value in match.groupdict().items() if value}
    raise InputError(f"{text[:40]!r} is not a time: write it as 1989010106 or 1989-01-01T06:00Z")


def _day_and_month(text: str, parts: dict[str, str], day_first: bool | None) -> tuple[str, str]:
    first, other = parts["first"], parts["other"]
    if day_first is None:
        day_first = shows_day_first(f"{first}/{other}/")
    if day_first is None and int(first) != int(other):
        raise InputError(f"{text!r} could have the day or the month first: write it as YYYY-MM-DD")
    return (first, other) if day_first else (other, first)


def _month(name: str) -> int:
    if name.isdigit():
        return int(name)
    for number, month in enumerate(_MONTHS, 1):
        if month.startswith(name):
            return number
    raise ValueError(f"no month is called {name!r}")


def _offset(parts: dict[str, str]) -> timedelta:
    offset = timedelta(hours=int(parts.get("hours", 0)), minutes=int(parts.get("minutes", 0)))
    if offset > timedelta(hours=14):
        raise ValueError("no time zone is more than 14 hours from UTC")
    return -offset if parts.get("sign") == "-" else offset
