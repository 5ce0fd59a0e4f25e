import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import axis_weights, covers, regrid


@st.composite
def global_grids(draw):
    rows, columns = draw(st.integers(3, 40)), draw(st.integers(4, 80))
    lat = draw(
        st.sampled_from(
            [
                np.linspace(90, -90, rows),
                90 - (np.arange(rows) + 0.5) * 180 / rows,
                -np.degrees(np.arcsin(np.polynomial.legendre.leggauss(rows)[0])),
            ]
        )
    )
    return Grid(lat, draw(st.floats(-180, 180)) + np.arange(columns) * 360 / columns)


def noise(grid, *leading):
    return np.random.default_rng(0).normal(size=(*leading, *grid.shape)).astype(np.float32)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(global_grids(), global_grids())
def test_weights_are_convex_and_regrid_applies_them(source, target):
    rows, columns = axis_weights(source, target)
    for weights in rows, columns:
        assert weights.min() >= 0
        np.testing.assert_allclose(weights.sum(1), 1)
    values = noise(source, 2, 1)
    np.testing.assert_allclose(regrid(values, source, target), rows @ values @ columns.T, atol=1e-6)
    assert covers(source, target)


def test_refining_is_bilinear_across_the_seam():
    source, target = Grid.regular(10), Grid(np.linspace(90, -90, 46), np.arange(-180, 180, 4))
    values = noise(source)
    reference = RegularGridInterpolator(
        (source.lat, np.r_[source.lon, 360]), np.c_[values, values[:, 0]].astype(float)
    )(tuple(np.meshgrid(target.lat, target.lon % 360, indexing="ij")))
    np.testing.assert_allclose(regrid(values, source, target), reference, atol=1e-6)


def test_coarsening_keeps_the_global_mean_and_the_poles():
    source, target = Grid.regular(2), Grid.regular(10)
    values = noise(source)
    values[:4], values[-4:] = 3, -2
    result = regrid(values, source, target)
    assert result.mean(1) @ target.row_weights / 19 == pytest.approx(
        values.mean(1) @ source.row_weights / 91, abs=1e-7
    )
    values[0] = 7
    np.testing.assert_allclose(regrid(values, source, target)[0], 7)


def test_coarsening_does_not_alias_the_shortest_wave():
    source = Grid.regular(2.5)
    wave = np.tile(np.float32([1, -1]), (73, 72))
    np.testing.assert_allclose(regrid(wave, source, Grid.regular(5)), 0, atol=1e-6)


def test_a_ring_is_interpolated_along_itself():
    source, target = Grid([0], [0, 90, 180, 270]), Grid([0], np.arange(8) * 45)
    result = regrid(np.float32([[0, 2, 4, 6]]), source, target)
    assert result.tolist() == [[0, 1, 2, 3, 4, 5, 6, 3]]


def test_a_region_covers_only_what_lies_inside_it():
    europe = Grid(np.arange(70, 30, -1), np.arange(-20, 40))
    assert covers(europe, Grid([60, 50], [345, 355]))
    assert not covers(europe, Grid([60, 50], [30, 50]))
    assert not covers(Grid(np.arange(90, -1, -10), np.arange(0, 360, 10)), Grid.regular(10))
