"""WMO BUFR in bulk, against ecCodes and against a loop over the elements."""

import numpy as np
import pytest

from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import bufr, containers, ncep_decoder, wmo_decoder
from firstguess_obsproc.readers.streams import OPENING, Stream, repeats
from firstguess_obsproc.readers.wmo_reports import WANTED
from support.reports import assert_same, rows, wmo_bufr

SHIP = [301093, 302001, 12101]


def ships(n, compressed=False):
    values = {"latitude": [1.0, 2.0], "longitude": [n, -n], "airTemperature": [280.0 + n, 270.0]}
    values["shipOrMobileLandStationIdentifier"] = [f"WCX{n}", "V2"]
    return wmo_bufr(1, SHIP, values, 2, compressed)


def sounding(n):
    values = {"latitude": 1.0, "longitude": 2.0, "blockNumber": 6, "stationNumber": n}
    values |= {f"#{k + 1}#pressure": 9e4 - 1e4 * k for k in range(n)}
    values |= {f"#{k + 1}#airTemperature": 280.0 - k for k in range(1, n)}
    return wmo_bufr(2, [309052], values, ExtendedDelayed=[n], Delayed=[n % 3])


def nested(n):
    """Replications within replications, under an operator that changes widths."""
    template = [301011, 301012, 301021, 106000, 31001, 7004, 201130, 101000, 31001, 12101, 201000]
    values = {"pressure": [5e4, 4e4, 3e4], "airTemperature": [250.0 + k for k in range(n + 3)]}
    return wmo_bufr(4, template, values, 2, Delayed=[2, n, 1, 1, 2])


def both_ways(messages, category):
    codes, elements = WANTED[category], []
    for number, message in enumerate(messages):
        for report in wmo_decoder.subsets(message, codes):
            elements += [(OPENING, number), *((codes[name], value) for name, value in report)]
    table = wmo_decoder.definitions(messages[0])
    return ncep_decoder.stream(dict(enumerate(messages)), table, codes), Stream.of(elements)


@pytest.mark.parametrize(
    ("category", "make"), [(1, ships), (1, lambda n: ships(n, True)), (2, sounding), (4, nested)]
)
def test_the_decoders_agree(category, make):
    fast, slow = both_ways([make(n) for n in range(5)], category)
    assert fast.agrees(slow)
    assert not fast.agrees(Stream(slow.code, slow.value + 1e-3, slow.text))


@pytest.mark.parametrize(("name", "category"), [("perf_synop", 0), ("perf_aircraft", 4)])
def test_they_agree_on_local_elements_and_bit_maps(data, name, category):
    messages = bufr.split(next(containers.members(data / "wmo" / f"{name}.bufr")))
    alike = [bytes(m.data) for m in messages if m.template == messages[0].template][:20]
    fast, slow = both_ways(alike, category)
    assert len(alike) > 5 and fast.agrees(slow)


def test_a_feed_gives_what_its_messages_give_one_by_one(read):
    short = bytearray(ships(9))
    short[8 + int.from_bytes(short[8:11]) + 5] = 3  # It claims a third report.
    odd = [ships(8).replace(b"WCX8", text) for text in (b"W\xc9X8", b"W\tX8", b"W\0X8")]
    assert ships(8) not in odd
    sound = [make(n) for n in range(1, 8) for make in (ships, sounding)] + odd
    whole = read(b"".join([*sound[:5], short, *sound[5:]]))
    assert whole.messages.skipped == {"WMO undecodable": 1}
    apart = [read(message).observations for message in sound]
    assert_same(whole.observations, Observations.concatenate(apart))


def test_a_sequence_that_only_eccodes_knows(read):
    values = {"#1#latitude": 44.0, "#1#longitude": 1.0, "#1#airTemperature": 280.0}
    values |= {"regionNumber": 6, "wmoRegionSubArea": 2, "buoyOrPlatformIdentifier": 82}
    message = wmo_bufr(1, [308008], values, header={"masterTablesVersionNumber": 13})
    assert rows(read(message * 7).observations, "station", "value") == [("62082", 280)] * 7


def test_levels_begin_where_a_loop_would_begin_them():
    random = np.random.default_rng(0)
    code, starts = random.integers(1, 9, 2000, np.uint8), random.random(2000) < 0.02
    starts[0], seen, expected = True, set(), []
    for own, start in zip(code, starts, strict=True):
        expected.append(start or own in seen)
        seen = {own} if expected[-1] else seen | {own}
    assert repeats(code, starts).tolist() == expected
