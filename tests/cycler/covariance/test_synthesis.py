from dataclasses import replace

import numpy as np
import pytest
import torch

from firstguess.core.health import check_poles
from firstguess.core.terrain import Terrain, load_terrain
from firstguess.covariance.basis import Basis
from firstguess.covariance.lattice import SLOPE_KM, Pyramid, lattice, signs
from firstguess.covariance.modes import LENGTHS_KM, Source
from firstguess.covariance.static import Static
from firstguess.covariance.statistics import Statistics, climate_variance, forecast_variance
from firstguess.covariance.synthesis import Synthesiser
from firstguess_kernels.lanes import LANES
from firstguess_kernels.synthesis import Mixing
from firstguess_obsproc.channels import SINGLE_LEVEL, UPPER_AIR
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Grid, cartesian
from firstguess_obsproc.thermo import R_DRY
from support.atmosphere import resting


def draws(state, samples, source=None, length=1000, deviation=5.0, terrain=None):
    """Of one source at one length, with this deviation for each depth; or of a forecast's error."""
    basis = Basis(state.grid, state.channels)
    variance = forecast_variance(basis.modes, {})
    if source is not None:
        modes = basis.modes
        chosen = (modes.source == source) & (modes.length == LENGTHS_KM.index(length))
        variance[:] = deviation**2 * (chosen & (modes.depth == modes.depth[chosen].max()))
    fields = Synthesiser(basis, state, terrain or load_terrain())
    return fields.draw(variance, samples, np.random.default_rng(0)).numpy()


def test_a_mode_gives_its_stated_deviation_and_correlation_everywhere():
    field = draws(resting("t2m", 5), 300, Source.SCREEN, deviation=2)[:, 0]
    np.testing.assert_allclose(field.std((0, 2)), 2, rtol=0.1)
    lagged = (field[:, 2:] * field[:, :-2]).mean() / field.var()  # 10 degrees along a meridian
    assert lagged == pytest.approx(np.exp(-0.5 * 1.112**2), abs=0.02)


@pytest.mark.parametrize("length", [4000, 2000, 1000, 500])
def test_a_field_that_goes_by_way_of_finer_lattices_is_still_gaussian(length):
    grid, points = Grid.regular(2.5), np.arange(0, 73 * 144, 67)
    nodes = [lattice(km) for km in LENGTHS_KM if 250 <= km <= length]
    plain = torch.zeros(1, 3 * LANES)
    plain[0, [0, LANES]] = nodes[0].gain * torch.tensor([1, length / SLOPE_KM])
    pyramid = Pyramid(nodes, [Mixing(plain, 0 * plain, LANES)] * len(nodes), grid, points)
    ones = [torch.full(own.shape, float(not n)) for n, own in enumerate(pyramid.levels)]
    columns, found = [0, LANES, 2 * LANES], []  # the value, and the two slopes
    for point, column in np.ndindex(len(points), 3):
        dual = torch.zeros(pyramid.shape)
        dual[point, columns[column]] = 1
        found.append(pyramid.adjoint(dual, ones)[0].flatten())
    value, east, north = torch.stack(found).unflatten(0, (-1, 3)).unbind(1)
    places = cartesian(grid.lat[points // 144], grid.lon[points % 144])
    # The convolution of two Gaussians in the chord, which are von Mises-Fisher densities.
    κ, cosine = 2 * (EARTH_RADIUS_KM / length) ** 2, places @ places.T / EARTH_RADIUS_KM**2
    half = np.sqrt((1 + cosine).clip(min=1e-9) / 2)
    exact = -np.expm1(-4 * κ * half) * np.exp(2 * κ * (half - 1)) / half
    np.testing.assert_allclose(value @ value.T, exact, atol=0.06)
    slopes = (east.square() + north.square()).sum(1).mean() / 2
    np.testing.assert_allclose(slopes, 1 - 1 / κ, atol=0.06)


def test_winds_have_their_stated_deviation_even_at_the_poles():
    winds = draws(resting("u500 v500", 5), 400, Source.BALANCED)
    np.testing.assert_allclose(winds.std((0, 3)), 5, rtol=0.1)


def test_winds_are_geostrophic():
    state = resting("z500 u500 v500", 2.5)
    z, u, v = draws(state, 4, Source.BALANCED).transpose(1, 0, 2, 3)
    φ, rows = np.radians(state.grid.lat)[:, None], np.r_[8:24, 49:65]
    with np.errstate(divide="ignore", invalid="ignore"):
        step = 2 * 6.371e6 * np.radians(2.5) * 2 * 7.292e-5 * np.sin(φ)
        north = (np.roll(z, 1, 1) - np.roll(z, -1, 1)) / step
        east = (np.roll(z, -1, 2) - np.roll(z, 1, 2)) / step / np.cos(φ)
    # The Coriolis parameter changes across a mode, so the balance is not exact.
    assert (u + north)[:, rows].std() < 0.15 * u.std()
    assert (v - east)[:, rows].std() < 0.15 * v.std()


def test_temperatures_are_hydrostatic():
    lower, upper, t = draws(resting("z526 z476 t500"), 8, Source.BALANCED).transpose(1, 0, 2, 3)
    assert ((upper - lower) / (R_DRY * np.log(526 / 476)) - t).std() < 0.02 * t.std()


@pytest.mark.parametrize("cold", [False, True])
def test_every_channel_is_perturbed_as_much_as_is_claimed_and_has_right_poles(cold):
    state = resting(" ".join([*SINGLE_LEVEL, *(f"{name}700" for name in UPPER_AIR)]))
    state = replace(state, values=state.values + 1)
    basis, terrain = Basis(state.grid, state.channels), load_terrain()
    variance = forecast_variance(basis.modes, {}, cold)
    errors = Synthesiser(basis, state, terrain).draw(variance, 100, np.random.default_rng(0))
    ratio = (errors / Synthesiser(basis, state, terrain).std(variance)).numpy()
    np.testing.assert_allclose(ratio.std((0, 2, 3)), 1, rtol=0.06)
    check_poles(state.with_values(errors))


def test_humidity_is_perturbed_in_proportion():
    state = resting("q850")
    dry = replace(state, values=state.values / 100)
    torch.testing.assert_close(draws(dry, 2) * 100, draws(state, 2))


def test_a_coast_and_a_slope_part_the_errors_at_two_metres():
    state = resting("t2m", 5)
    flat, east = np.zeros(state.grid.shape, np.float32), np.arange(72) >= 36

    def likeness(terrain):
        field = draws(state, 60, terrain=terrain)[:, 0, 8:-8]
        return np.corrcoef(field[..., 35].ravel(), field[..., 36].ravel())[0, 1]

    inland = likeness(Terrain(state.grid, flat + 1, flat))
    assert likeness(Terrain(state.grid, flat + east, flat)) < inland - 0.05
    assert likeness(Terrain(state.grid, flat + 1, flat + 3000 * east)) < inland - 0.1


def test_the_smoothed_copy_has_the_spread_of_the_members():
    state, terrain = resting("z500 t500 u500 v500", 7.5), load_terrain()
    basis = Basis(state.grid, state.channels)
    usual, climate = forecast_variance(basis.modes, {}), climate_variance(basis.modes)
    small, large = (Synthesiser(basis, state, terrain).std(x)[None] for x in (usual / 4, climate))
    members = state.with_values(torch.cat([small[:, :, :12], large[:, :, 12:]], dim=2))
    found = Static(basis, terrain, state).inheriting(members, Statistics()).inherited
    ratio = Synthesiser(basis, state, terrain).std(found) / members.values
    np.testing.assert_allclose(ratio, 1, rtol=0.15)


def test_the_random_signs_are_those_of_splitmix64():
    class Zero:
        def integers(self, high):
            return 0

    (words,) = signs([(1, 2)], torch.zeros(1), Zero())
    assert words.numpy().view(np.uint64).tolist() == [[0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]]
