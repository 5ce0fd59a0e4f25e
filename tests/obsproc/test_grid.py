import numpy as np

from firstguess_obsproc.grid import EARTH_RADIUS_KM, Grid, cartesian, lat_lon


def test_positions_count_uneven_rows_and_go_around_the_globe():
    grid = Grid(np.array([80.0, 40, -60]), np.array([-90.0, 0, 90, 180]))
    row, column = grid.position(np.array([90, 60, 15, -70]), np.array([-90, 45, 315, -135]))
    assert row.tolist() == [0, 0.5, 1.25, 2]
    assert column.tolist() == [0, 1.5, 0.5, 3.5]


def test_places_that_repeat_keep_their_own_positions():
    lat, lon = np.repeat([[10.0, 10, -50, 10], [20, 300, 300, 20]], [3, 1, 4, 2], axis=1)
    position = cartesian(lat, lon)
    np.testing.assert_allclose(lat_lon(*position.T), [lat, lon])
    np.testing.assert_allclose(np.linalg.norm(position, axis=1), EARTH_RADIUS_KM)
