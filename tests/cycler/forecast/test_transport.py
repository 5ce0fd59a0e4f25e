from datetime import timedelta

import numpy as np
import pytest
import torch

from firstguess.forecast.balance import Balance
from firstguess.forecast.network import Network, Shape
from firstguess.forecast.poles import HALO, Poles, continued_lat
from firstguess.forecast.transport import Resampler, advect, advection
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid, cartesian

GRID = Grid.regular(5)
GAUSSIAN = Grid(np.degrees(np.arcsin(np.polynomial.legendre.leggauss(36)[0]))[::-1], GRID.lon)
SCALAR, WIND = parse_channels(["z500"]), parse_channels(["u500", "v500"])
POLES = Poles(GRID, SCALAR)


def pattern(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return torch.tensor(x * y + z**3 + x)[None, ..., None]


def unit_vectors(grid):
    return cartesian(grid.lat[:, None], grid.lon) / 6371


def rotation_over_the_poles(angle):
    """Its shift at each point, and where that point came from."""
    lat, lon = np.radians(GRID.lat)[:, None], np.radians(GRID.lon)
    east, north = np.broadcast_arrays(-np.sin(lat) * np.cos(lon), np.sin(lon))
    x, y, z = np.moveaxis(unit_vectors(GRID), -1, 0)
    cos, sin = np.cos(angle), np.sin(angle)
    origin = np.stack([x, cos * y + sin * z, cos * z - sin * y], -1)
    return torch.tensor(angle * np.stack([east, north], -1))[None], origin


def test_advecting_follows_a_rotation_over_the_poles():
    shift, origin = rotation_over_the_poles(0.05)
    before, after = pattern(unit_vectors(GRID)), pattern(origin)
    assert (advect(before, shift, POLES) - after).abs().max() < 0.03 * (before - after).abs().max()


def test_advection_is_advecting_to_first_order():
    shift, _ = rotation_over_the_poles(1e-3)
    field = pattern(unit_vectors(GRID))
    change = advection(field, shift[..., :1], shift[..., 1:], POLES)
    exact = advect(field, shift, POLES) - field
    assert (change - exact)[:, 2:-2].abs().max() < 0.02 * exact.abs().max()


def test_a_calm_changes_nothing_and_has_finite_gradients():
    field = pattern(unit_vectors(GRID))[:, 1:-1]
    grid = Grid(GRID.lat[1:-1], GRID.lon)
    calm = torch.zeros(1, *grid.shape, 2, dtype=torch.float64, requires_grad=True)
    advected = advect(field, calm, Poles(grid, SCALAR))
    torch.testing.assert_close(advected, field, rtol=0, atol=1e-6)
    assert torch.autograd.grad(advected.sum(), calm)[0].isfinite().all()


def test_noise_does_not_grow_in_a_gale():
    field = torch.randn(1, *GRID.shape, 1, generator=torch.Generator().manual_seed(0))
    shift, largest = rotation_over_the_poles(0.3)[0].float(), field.abs().max()
    for _ in range(100):
        field = advect(field, shift, POLES)
    assert field.abs().max() < largest


@pytest.mark.parametrize("degrees", [2.5, 7.5])
def test_resampling_keeps_the_size_of_a_wave(degrees):
    def wave(grid):
        lat, lon = np.radians(grid.lat)[:, None], np.radians(grid.lon)
        return torch.tensor(np.cos(lat) ** 4 * np.sin(8 * lon + 1))[None, ..., None]

    target = Grid.regular(degrees)
    torch.testing.assert_close(Resampler(GRID, target)(wave(GRID)), wave(target), rtol=0, atol=0.02)


def test_a_wind_across_the_pole_is_advected_into_itself():
    grid = Grid(GRID.lat[1:-1], GRID.lon)
    network = Network(grid, parse_channels(["u500", "v500"]), timedelta(hours=6), Shape())
    wind = rotation_over_the_poles(20)[0][:, 1:-1].float()
    assert (network.advect(wind, network.shift(wind)) - wind).abs().max() < 0.5


@pytest.mark.parametrize("grid", [GRID, GAUSSIAN, Grid(GRID.lat[:-1], GRID.lon)])
def test_rows_beyond_a_pole_continue_scalars_and_winds(grid):
    lat, lon = np.radians(continued_lat(grid))[:, None], np.radians(grid.lon)
    points = np.broadcast_arrays(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
    wind = np.stack(np.broadcast_arrays(-np.sin(lat) * np.cos(lon), np.sin(lon)), -1)
    whole = torch.cat([pattern(np.stack(points, -1)), torch.tensor(wind)[None]], -1)
    padded = Poles(grid, SCALAR + WIND).padded(whole[:, HALO:-HALO], HALO)
    torch.testing.assert_close(padded, whole, rtol=0, atol=2e-3)


def test_resampling_finds_the_pole_between_gaussian_rows():
    result = Resampler(GAUSSIAN, GRID)(pattern(unit_vectors(GAUSSIAN)), Poles(GAUSSIAN, SCALAR))
    assert (result - pattern(unit_vectors(GRID)))[:, [0, -1]].abs().max() < 2e-3


def test_the_polar_filter_takes_only_what_the_rows_cannot_resolve():
    smooth = pattern(unit_vectors(GAUSSIAN))
    ripple = torch.tensor(np.cos(np.radians(12 * GRID.lon)))[:, None]
    left = (Poles(GAUSSIAN, SCALAR).filter_(smooth + ripple) - smooth).abs().amax((0, 2, 3))
    assert left[[0, -1]].max() < 0.01
    assert left[5:-5].min() == pytest.approx(1)


def test_the_balance_moves_a_barotropic_rossby_wave_west_at_its_speed():
    levels, step = [200, 300, 500, 700, 850, 1000], timedelta(hours=6)
    channels = parse_channels(f"{name}{level}" for name in "uvt" for level in levels)
    lat, lon = np.radians(GAUSSIAN.lat)[:, None], np.radians(GAUSSIAN.lon)
    v = -(np.cos(lat) ** 7) * np.sin(8 * lon)  # of the harmonic whose n and m are 8
    fields = torch.zeros(1, *GAUSSIAN.shape, len(channels))
    fields[..., 6:12] = torch.tensor(v)[..., None]
    changes = Balance(GAUSSIAN, channels, levels, step)(0 * fields, fields)[0]
    speed = -2 * 7.292e-5 / (8 * 9 + 7)  # radians a second; the 7 is (a / L)² of the deepest mode
    expected = speed * step.total_seconds() * 8 * np.cos(lat) ** 7 * np.cos(8 * lon)
    assert changes[..., 5].numpy() == pytest.approx(expected, abs=0.03 * np.abs(expected).max())
