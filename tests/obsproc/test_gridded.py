import gzip
from datetime import timedelta

import numpy as np
import pytest

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.readers import read_observations, time_span
from support.reports import CYCLE, rows


def write(path, names, degrees=10):
    """Each field is 5000 + latitude + longitude / 10, in its own units."""
    grid, channels = Grid.regular(degrees), parse_channels(names.split())
    field = 5000 + grid.lat[:, None] + grid.lon / 10
    write_grib(path, Fields(np.array([field] * len(channels), np.float32), grid, channels, CYCLE))
    return path


def test_grid_points_become_observations(tmp_path):
    path = write(tmp_path / "fields", "v500 z500 u500 t2m msl w500")
    path.write_bytes(gzip.compress(path.read_bytes()))
    decoded = read_observations(path)
    table = decoded.observations
    stored = table.value * np.where(table.variable == Variable.GH, 9.80665, 1)
    np.testing.assert_allclose(stored, 5000 + table.lat + table.lon / 10, atol=0.05)
    aloft = {(name, 50000) for name in ("u", "v", "gh")}
    assert set(rows(table[~table.surface], "variable", "pressure")) == aloft
    assert set(rows(table[table.surface], "variable")) == {("t",), ("msl",)}
    assert (table.variable[np.flatnonzero(table.variable == Variable.U) + 1] == Variable.V).all()
    assert decoded.messages.skipped == {"GRIB w": 1}
    assert time_span(path) == (CYCLE, CYCLE)
    assert not len(read_observations(path, (CYCLE - timedelta(hours=6), CYCLE)).observations)


def test_a_fine_grid_is_thinned_evenly_over_the_sphere(tmp_path):
    table = read_observations(write(tmp_path / "fields", "msl", 0.5)).observations
    assert len(table) == pytest.approx(41253 / 2.5**2, rel=0.01)  # square degrees on a sphere
    assert np.mean(np.abs(table.lat) > 31) == pytest.approx(1 - np.sin(np.radians(31.25)), abs=0.01)


def test_refusals_name_the_users_file(tmp_path):
    with pytest.raises(InputError, match="fields: has none of t, q"):
        read_observations(write(tmp_path / "fields", "w500 t5"))
    path = write(tmp_path / "fields", "msl")
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(IncompleteError, match=r"fields: .*cut short"):
        read_observations(path)
