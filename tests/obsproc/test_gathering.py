from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers.decoded import Counts, Decoded
from firstguess_obsproc.readers.gathering import Gathered


def part(stations, **optional):
    value = np.arange(len(stations)) + len(stations)
    common = {"time": "2020-11-01T12", "lat": 1, "lon": 2, "variable": 0, "error": 1}
    table = Observations.of(value=value, station=stations, **common, **optional)
    return Decoded(table, Counts(dropped=Counter(odd=1)))


@pytest.mark.parametrize("size", [0, 50, 10_000], ids=["no room", "too little", "enough"])
def test_gathering_equals_concatenating(size):
    parts = [
        part(pa.array(["", ""])),
        part(pa.array(["cut off", "Ålesund", "01001", "cut off"])[1:3], update_number=2),
        part(pa.array([], pa.string())),
        part(pa.array(["A"] * 30), undulation=5),
        part(pa.array(["SHIP"])),
    ]
    gathered = Gathered(size)
    for each in parts:
        gathered.add(each)
    found, expected = gathered.whole(), Decoded.concatenate(parts)
    assert found.messages.dropped == {"odd": 5}
    assert found.observations.held().keys() == expected.observations.held().keys()
    for name, column in expected.observations.held().items():
        np.testing.assert_array_equal(found.observations[name], column, strict=True)
