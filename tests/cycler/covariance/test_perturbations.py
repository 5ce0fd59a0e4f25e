from dataclasses import replace

import numpy as np
import pytest
import torch

from firstguess.covariance.model_error import most_likely_size
from firstguess.covariance.perturbations import Perturbations
from firstguess.covariance.statistics import CLIMATE, FORECAST, Statistics, Term
from firstguess_obsproc.channels import SINGLE_LEVEL, UPPER_AIR
from firstguess_obsproc.thermo import R_DRY
from support.atmosphere import resting

BALANCED = Statistics((Term(1200, 1.0, 5.0),), (), (), tropics=1)


def draws(statistics, state, samples):
    source = Perturbations(statistics, state.grid, state.channels)
    return source.draw(state, samples, np.random.default_rng(0)).numpy()


def test_a_term_gives_its_stated_deviation_and_correlation_everywhere():
    state = resting("t2m", 5)
    field = draws(Statistics((), (), (), 1, {"t2m": (Term(1000, 1, 2.0),)}), state, 600)[:, 0]
    np.testing.assert_allclose(field.std((0, 2)), 2, rtol=0.1)
    lagged = (field[:, 2:] * field[:, :-2]).mean() / 4  # 10 degrees along a meridian
    assert lagged == pytest.approx(np.exp(-0.5 * 1.112**2), abs=0.02)


def test_winds_have_their_stated_deviation_even_at_the_poles():
    winds = draws(BALANCED, resting("u500 v500", 5), 600)
    np.testing.assert_allclose(winds.std((0, 3)), 5, rtol=0.07)


def test_winds_are_geostrophic():
    state = resting("z500 u500 v500", 2.5)
    z, u, v = draws(BALANCED, state, 4).transpose(1, 0, 2, 3)
    φ, rows = np.radians(state.grid.lat)[:, None], np.r_[8:24, 49:65]
    with np.errstate(divide="ignore", invalid="ignore"):
        ψ = z / (2 * 7.292e-5 * np.sin(φ))
        step = 2 * 6.371e6 * np.radians(2.5)
        north = (np.roll(ψ, 1, 1) - np.roll(ψ, -1, 1)) / step
        east = (np.roll(ψ, -1, 2) - np.roll(ψ, 1, 2)) / step / np.cos(φ)
    assert (u + north)[:, rows].std() < 0.05 * u.std()
    assert (v - east)[:, rows].std() < 0.05 * v.std()


def test_temperatures_are_hydrostatic():
    lower, upper, t = draws(BALANCED, resting("z526 z476 t500"), 8).transpose(1, 0, 2, 3)
    assert ((upper - lower) / (R_DRY * np.log(526 / 476)) - t).std() < 0.02 * t.std()


@pytest.mark.parametrize("statistics", [FORECAST, CLIMATE])
def test_every_channel_is_perturbed_as_much_as_is_claimed(statistics):
    state = resting(" ".join([*SINGLE_LEVEL, *(f"{name}700" for name in UPPER_AIR)]))
    state = replace(state, values=state.values + 1)
    claimed = Perturbations(statistics, state.grid, state.channels).deviation(state).numpy()
    ratio = draws(statistics, state, 100) / claimed
    np.testing.assert_allclose(ratio.std((0, 2, 3)), 1, rtol=0.06)


def test_the_adjoint_passes_the_dot_product_test():
    state, random = resting("z500 t500 u500 v500 q850 msl"), torch.Generator().manual_seed(0)
    source = Perturbations(FORECAST, state.grid, state.channels)
    noise = torch.randn(source.size, generator=random)
    dual = torch.randn(state.values.shape[1:], generator=random) / source.deviation(state)
    dual[4] /= 1000  # `fields` leaves out the proportion
    forward = (source.fields(noise) * dual).sum()
    torch.testing.assert_close(forward, noise @ source.adjoint(dual), rtol=1e-3, atol=0)


def test_humidity_is_perturbed_in_proportion():
    state = resting("q850")
    dry = replace(state, values=state.values / 100)
    torch.testing.assert_close(draws(FORECAST, dry, 2) * 100, draws(FORECAST, state, 2))


@pytest.mark.parametrize("size", [0.7, 1, 2])
def test_the_size_of_model_error_is_recovered_despite_gross_errors(size):
    random, ones = np.random.default_rng(0), np.ones(40_000)
    departure = random.normal(0, np.hypot(1, 2 * size), ones.size)
    departure[:100] = 500
    assert most_likely_size(departure, ones, 2 * ones, 0 * ones, 1) == pytest.approx(size, rel=0.1)


def test_a_few_departures_hardly_move_the_size_of_model_error():
    ones = np.ones(5)
    assert most_likely_size(30 * ones, ones, ones, 0 * ones, 1) < 1.05
