import pytest

from firstguess_obsproc.readers import read_observations


@pytest.fixture
def read(tmp_path):
    """Read these bytes as a file of observations, which stays at `tmp_path / "obs"`."""

    def read(data, window=None):
        (tmp_path / "obs").write_bytes(data)
        return read_observations(tmp_path / "obs", window)

    return read
