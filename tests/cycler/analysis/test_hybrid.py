from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.sparse import diags_array, random_array

from firstguess.analysis import tails
from firstguess.analysis.preconditioner import Preconditioner
from firstguess.analysis.solver import Cost, Tolerance, minimise
from firstguess.analysis.terms import LocalisedTerm, MatrixTerm, Places, StaticTerm
from firstguess.core.terrain import load_terrain
from firstguess.covariance.basis import Basis
from firstguess.covariance.localised import Localised
from firstguess.covariance.statistics import forecast_variance
from firstguess.covariance.synthesis import Fields
from firstguess.observing.departures import pressure_of
from firstguess.observing.instruments import operator_for
from firstguess_kernels.sparse import Sparse
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.observations import Variable
from support.atmosphere import reports, resting
from support.errors import scattered

STATE, TERRAIN = resting("z500 t500 u500 v500 t300 msl t2m"), load_terrain()
BASIS, COUNT = Basis(STATE.grid, STATE.channels), 200
VARIANCE = forecast_variance(BASIS.modes, {})
VARIABLES = np.resize([Variable[n] for n in ("T", "U", "V", "GH", "MSL", "T")], COUNT)
TABLE = reports(VARIABLES, 0, surface=np.arange(COUNT) % 6 > 3, **scattered(COUNT))
OPERATOR = operator_for(TABLE, STATE, TERRAIN)
PLACES = Places(TABLE.lat.astype(float), TABLE.lon.astype(float), np.log(pressure_of(TABLE) / 100))


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def static_term():
    maps = BASIS.plane_maps(STATE, TERRAIN)
    term = StaticTerm(BASIS, STATE.grid, maps, PLACES, OPERATOR.jacobian(STATE.values))
    return term, term.deviation(VARIANCE)


def ensemble_term(values=None, km=1500):
    values = noise(5, *STATE.values.shape[1:]) if values is None else values
    seen = OPERATOR(STATE.values + values)
    members = STATE.with_values(values)
    errors = Localised(members, members.mean(), 1 / (len(values) - 1), km, 0.5)
    return LocalisedTerm(errors, seen - seen.mean(0), PLACES), errors.deviation(1)


def matrix_term():
    return MatrixTerm(random_array((COUNT, 30), density=0.2, rng=0).tocsr()), [noise(30)]


def like(deviation):
    return [noise(*own.shape, seed=n + 1) for n, own in enumerate(deviation)]


def dense(product):
    return torch.stack([product(unit) for unit in torch.eye(COUNT)]).double()


@pytest.mark.parametrize("make", [static_term, ensemble_term, matrix_term])
def test_each_adjoint_passes_the_dot_product_test(make):
    (term, deviation), dual = make(), noise(COUNT)
    control, back = like(deviation), term.adjoint(dual, deviation)
    products = sum((a * b).sum() for a, b in zip(control, back, strict=True))
    torch.testing.assert_close(term.forward(control, deviation) @ dual, products, rtol=1e-3, atol=0)
    both = term.covariance(dual, deviation)
    torch.testing.assert_close(both, term.forward(back, deviation), rtol=1e-3, atol=1e-3)


def test_the_static_term_is_what_the_operator_sees_of_its_fields():
    term, deviation = static_term()
    control = like(deviation)
    increment = Fields(BASIS, STATE, TERRAIN)([term.pyramid.expand(control)], VARIANCE)
    seen = (OPERATOR(STATE.values + increment) - OPERATOR(STATE.values))[0]
    torch.testing.assert_close(term.forward(control, deviation), seen, rtol=0.01, atol=0.01)


def test_the_ensemble_term_is_what_the_operator_sees_of_its_fields():
    term, deviation = ensemble_term(noise(5, len(STATE.channels), 1, 1) + 0 * STATE.values)
    control = like(deviation)
    increment = term.errors.fields([control], 1).values
    seen = (OPERATOR(STATE.values + increment) - OPERATOR(STATE.values))[0]
    miss = term.forward(control, deviation) - seen
    assert miss[np.abs(TABLE.lat) < 80].abs().max() < 0.01  # No pole can have such winds.


def test_the_ensemble_term_is_the_members_covariance_times_a_gaussian():
    sizes = torch.tensor([-1.0, 0, 1])  # of three members that are each the same everywhere
    term, deviation = ensemble_term(
        sizes.view(3, 1, 1, 1).expand(-1, *STATE.values.shape[1:]), km=2500
    )
    rows = np.flatnonzero((VARIABLES == Variable.T) & ~TABLE.surface)
    found = dense(lambda dual: term.covariance(dual, deviation))[rows][:, rows]
    place = cartesian(TABLE.lat[rows], TABLE.lon[rows])
    apart = np.linalg.norm(place[:, None] - place, axis=-1)
    np.testing.assert_allclose(found, np.exp(-0.5 * (apart / 2500) ** 2), atol=0.1)


def test_the_solve_gives_the_dense_kalman_gain_s_increment_in_few_steps():
    (static, _), (members, ones), variance = static_term(), ensemble_term(), 25 * VARIANCE
    error = np.where(VARIABLES == Variable.MSL, 50.0, 1.0)
    near = Preconditioner(TABLE, BASIS, static.weights, np.arange(COUNT), STATE.values.device)
    root = near.root(near.likeness(variance), error, np.zeros((COUNT, 2)), members.variance)
    deviation = [static.deviation(variance), ones]
    cost = Cost([static, members], deviation, torch.tensor(error).float(), root)
    covariance = dense(lambda dual: cost.forward(cost.adjoint(dual)))
    departure = cost.forward(list(map(like, deviation))) + noise(COUNT) * cost.error
    exact = covariance @ torch.linalg.solve(
        covariance + cost.error.square().diag(), departure.double()
    )
    found = minimise(cost, departure, None, 20, Tolerance(0.05, 1e-3))
    assert ((found.fitted - exact) / cost.error).abs().max() < 0.02

    # With a useless preconditioner and too few steps, the cost still falls.
    poor = replace(cost, root=Sparse.of(diags_array(np.logspace(-2, 2, COUNT))))
    for steps in (1, 3):
        cut = minimise(poor, departure, None, steps, Tolerance(0))
        left = ((departure - cut.fitted) / cost.error).square().sum() + cut.dual @ cut.fitted
        assert left <= (departure / cost.error).square().sum()


@pytest.mark.parametrize("miss", [0.5, 2, 4, 7, 25])
def test_a_report_s_weight_moves_the_state_as_far_as_exact_bayes(miss):
    """By quadrature, for a state of unit variance and the mixture's own shares."""
    shares, widths = tails._SHARES, tails._WIDTHS
    widths = widths * np.sqrt(shares[:2].sum() / (shares[:2] * widths[:2] ** 2).sum())
    x = np.linspace(-8, 30, 20_001)
    likelihood = (shares / widths * np.exp(-0.5 * ((miss - x) / widths) ** 2)).sum(0)
    exact = np.average(x, weights=likelihood * np.exp(-0.5 * x**2))
    [weight] = tails.weights(np.array([miss]), np.ones(1), np.zeros(1, int))
    assert miss * weight / (1 + weight) == pytest.approx(exact, abs=0.06)


def test_too_large_a_left_out_variance_does_not_condemn_a_whole_variable():
    """Two variables are a common error of 30 plus noise of 1, and a tenth of each is absurd."""
    random, count = np.random.default_rng(0), 1000
    inverse = np.linalg.inv(30**2 + np.eye(count))
    absurd = np.arange(count) % 10 == 0
    departure = (
        30 + random.standard_normal(count) + 50 * absurd * np.resize([1] * 10 + [-1] * 10, count)
    )
    dual, exact = np.tile(inverse @ departure, 2), np.tile(1 / np.diag(inverse), 2)
    variable = np.repeat([0, 4], count)
    variance = tails.credible(np.where(variable == 4, 40, 1) * exact, dual, variable)
    np.testing.assert_array_equal(variance[:count], exact[:count])
    weight = tails.weights(dual * variance, variance - 1, variable)[count:]
    assert np.median(weight[~absurd]) > 0.7
    assert weight[absurd].max() < 0.01
