import numpy as np
import pyarrow as pa
import pytest

from firstguess_obsproc import groups


@pytest.mark.parametrize("scramble", [groups._SCRAMBLE, np.uint64(0)], ids=["sound", "colliding"])
@pytest.mark.parametrize("size", [0, 1, 500])
def test_groups_are_numbered_as_a_dictionary_would(size, scramble, monkeypatch):
    monkeypatch.setattr(groups, "_SCRAMBLE", scramble)
    random, seen = np.random.default_rng(0), {}
    columns = (
        random.integers(-3, 3, size).astype(np.int16),
        random.choice(np.float32([0.0, -0.0, 1.5]), size),
        random.integers(4, size=size) << 60,
    )
    rows = zip(*(column.tolist() for column in columns), strict=True)
    expected = [seen.setdefault(row, len(seen)) for row in rows]
    assert groups.group_numbers(*columns).tolist() == expected


def test_text_and_nans_of_either_sign_are_grouped():
    text, number = pa.array(["b", "a", "b", "a"]), np.array([np.nan, 0.0, -np.nan, -0.0])
    assert groups.group_numbers(text, number).tolist() == [0, 1, 0, 1]
