from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.times import parse_time

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
zones = st.integers(-48, 56).map(lambda quarters: timezone(timedelta(minutes=15 * quarters)))
instants = st.integers(-(10**9), 4 * 10**9).map(lambda s: datetime.fromtimestamp(s, UTC))


@pytest.mark.parametrize(
    "text",
    [
        *("1989010106", "198901010600", "1989-01-01T06", "1989-01-01 06:00Z", " 1989/1/1  6:00 "),
        *("1989-01-01t06z", "19890101T0600Z", "19890101 06", "1989-01-01_06:00:00.000 UTC"),
        *("1989-01-01T08:00+02:00", "1988-12-31 22:30 -0730", "1988-12-31T24:00-06"),
        *("1.1.1989 06:00", "01/01/1989 6 am", "1 January 1989 06:00", "Jan 1, 1989, 6:00 AM"),
        *("Sun, 01 Jan 1989 06:00:00 GMT", "01-Jan-1989 06:00", "1989\u201101\u201101 06:00"),
    ],
)
def test_spellings(text):
    assert parse_time(text).isoformat() == "1989-01-01T06:00:00+00:00"


@pytest.mark.parametrize(
    "text",
    [
        *("", "now", "89010106", "198901016", "1989-02-29", "1989-01-01T25", "1989-01-01 13:00 pm"),
        *("01/02/1989", "1/1/89", "1989-01-01 06:00 CET", "1989-01-01T06+15", "0001-01-01T00+01"),
    ],
)
def test_nothing_is_guessed(text):
    with pytest.raises(InputError):
        parse_time(text)


@seeded
@given(
    instants,
    zones,
    st.sampled_from(
        [
            *("%Y-%m-%dT%H:%M:%S%z", "%Y%m%d%H%M%S%z", "%Y%m%dT%H%M%S%z"),
            *("%d.%m.%Y %H:%M:%S %z", "%B %d, %Y %I:%M:%S %p %z", "%a, %d %b %Y %H:%M:%S %z"),
        ]
    ),
)
def test_what_the_standard_library_prints_is_read_back(instant, zone, form):
    local = instant.astimezone(zone)
    assert parse_time(local.strftime(form)) == parse_time(local.isoformat()) == instant


@seeded
@given(instants)
def test_a_date_with_slashes_is_right_or_refused(instant):
    for form, day_first in (("%d/%m/%Y %H:%M:%S", True), ("%m/%d/%Y %H:%M:%S", False)):
        assert parse_time(instant.strftime(form), day_first=day_first) == instant
        with suppress(InputError):
            assert parse_time(instant.strftime(form)) == instant


@seeded
@given(
    instants, st.integers(0, 25), st.integers(0, 3), st.text("0123456789-+:./ TZap٣²\0", max_size=3)
)
def test_a_mistyped_time_is_a_time_or_a_message(instant, at, lost, typed):
    text = instant.isoformat()
    with suppress(InputError):
        assert parse_time(text[:at] + typed + text[at + lost :]).tzinfo == UTC
