from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array, diags_array

from firstguess.analysis import approximation, hybrid, preconditioner, variational_qc
from firstguess.analysis.solver import Tolerance, minimise
from firstguess.core.terrain import load_terrain
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.basis import Basis
from firstguess.covariance.localised import Ensemble
from firstguess.covariance.static import Static
from firstguess.covariance.statistics import Statistics
from firstguess.observing.space import observation_space
from firstguess_kernels.sparse import Sparse
from firstguess_obsproc.observations import Variable
from support.atmosphere import reports, resting
from support.errors import scattered

STATE, TERRAIN = resting("z500 t500 u500 v500 t300 msl t2m", 5), load_terrain()
θ = Statistics({"all": np.full((1, 1), np.log(9))})


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def problem_of(count=300):
    """Reports over half of the globe, with innovations that B and R explain."""
    variable = np.resize([Variable[n] for n in ("T", "U", "V", "GH", "MSL", "T")], count)
    places = {name: x / 1.5 for name, x in scattered(count).items()}
    error = np.select([variable == Variable.MSL, variable == Variable.GH], [50, 5], 1)
    table = reports(variable, 0, surface=np.arange(count) % 6 > 3, error=error, **places)
    obs = observation_space(table, np.ones(count), np.ones(count), STATE, TERRAIN)
    members = STATE.with_values(STATE.values + 0.3 * noise(5, *STATE.values.shape[1:]))
    static = Static(Basis(STATE.grid, STATE.channels), TERRAIN, STATE)
    B = BackgroundErrors(static, [Ensemble.of([members], 1500, 0.5)])
    problem = hybrid.Problem(B, obs, 100)
    cost = problem.cost(θ, obs.weight)[0]
    innovation = problem.samples(np.random.default_rng(0))[0].innovation(cost)
    return hybrid.Problem(B, replace(obs, innovation=innovation[obs.superob]), 100), obs


def dense(cost):
    return torch.stack([cost.gram(unit) for unit in torch.eye(len(cost.error))]).double()


def test_the_solve_gives_the_dense_kalman_gain_s_increment_in_few_steps():
    problem, obs = problem_of()
    cost, d = problem.cost(θ, obs.weight)
    HBH = dense(cost)
    exact = HBH @ torch.linalg.solve(HBH + cost.error.square().diag(), d.double())
    found = minimise(cost, d, None, 20, Tolerance(0.05, 1e-3))
    for dual in (found.dual, found.best):
        assert ((cost.gram(dual) - exact) / cost.error).abs().max() < 0.02

    # With a useless preconditioner and too few steps, each still lowers the cost.
    useless = Sparse.of(diags_array(np.logspace(-2, 2, len(d))))
    costs = [(d / cost.error).square().sum()]
    for steps in (1, 2, 4, 8):
        dual = minimise(replace(cost, preconditioner=useless), d, None, steps, Tolerance(0)).best
        costs.append(((d - cost.gram(dual)) / cost.error).square().sum() + dual @ cost.gram(dual))
    assert (np.diff(costs) < 0).all()


def test_leave_one_out_variances_are_near_those_of_the_dense_inverse():
    problem, obs = problem_of()
    cost, _ = problem.cost(θ, obs.weight)
    exact = 1 / torch.linalg.inv(dense(cost) + cost.error.square().diag()).diagonal()
    sites = problem._approximate.sites(cost.error)
    found = cost.error**2 * variational_qc.leave_one_out(sites, variational_qc.neighbour_sets(obs))
    low, median, high = np.quantile(found / exact, [0.05, 0.5, 0.95])
    # The approximation is of smooth fields. Interpolating from the grid loses some of them.
    assert 1 < median < 1.6 and low > 0.9 and high < 3


def test_the_reports_weights_do_not_depend_on_the_preconditioner(monkeypatch):
    def solved():
        problem, obs = problem_of()
        cost, d = problem.cost(θ, obs.weight)
        dual = minimise(cost, d, None, 200, Tolerance(1e-3)).dual
        return problem.weights(θ, cost.error, d, dual)

    usual = solved()
    for name, value in {"_ACROSS": (), "_WITHIN": 1, "_WITHIN_HEIGHTS": 1}.items():
        monkeypatch.setattr(preconditioner, name, value)
    other = solved()
    assert usual.std() > 0.03
    torch.testing.assert_close(other, usual, rtol=0, atol=0.01)


def weights(misfit, uncertainty, classes):
    by_class = Sparse.of(csr_array((np.ones(len(classes)), (classes, np.arange(len(classes))))))
    misfit, uncertainty = (torch.as_tensor(x).float() for x in (misfit, uncertainty))
    return variational_qc.weights(misfit, uncertainty, by_class, torch.ones_like(misfit)).numpy()


@pytest.mark.parametrize("miss", [0.5, 2, 4, 7, 25])
def test_a_report_s_weight_moves_the_state_as_far_as_exact_bayes(miss):
    """By quadrature, for a state of unit variance and the mixture's own shares."""
    variances, shares = np.array(variational_qc.MIXTURE).T[:, :, None]
    x = np.linspace(-8, 30, 20_001)
    likelihood = (shares / variances**0.5 * np.exp(-0.5 * (miss - x) ** 2 / variances)).sum(0)
    exact = np.average(x, weights=likelihood * np.exp(-0.5 * x**2))
    [weight] = weights([miss], [1.0], [0])
    assert miss * weight / (1 + weight) == pytest.approx(exact, abs=0.06)


def test_too_large_a_left_out_variance_does_not_condemn_a_whole_variable():
    """Two variables are a common error of 30 plus noise of 1, and a tenth of each is absurd."""
    random, count = np.random.default_rng(0), 1000
    inverse = np.linalg.inv(30**2 + np.eye(count))
    absurd = np.arange(count) % 10 == 0
    departure = (
        30 + random.standard_normal(count) + 50 * absurd * np.resize([1] * 10 + [-1] * 10, count)
    )
    dual, exact = (torch.tensor(np.tile(x, 2)) for x in (inverse @ departure, 1 / np.diag(inverse)))
    variable = np.repeat([0, 4], count)
    too_large = torch.tensor(np.where(variable == 4, 40, 1)) * exact
    variance = variational_qc.credible(too_large, dual, variable)
    np.testing.assert_array_equal(variance[:count], exact[:count])
    weight = weights(dual * variance, variance - 1, variable)[count:]
    assert np.median(weight[~absurd]) > 0.7
    assert weight[absurd].max() < 0.01


def test_rounding_changes_few_of_the_preconditioner_s_kinds():
    random = np.random.default_rng(0)
    directions = random.normal(size=(9000, 8))
    rounded = directions + 1e-3 * random.normal(size=directions.shape)
    ours, theirs = (approximation._clusters(x)[0] for x in (directions, rounded))
    assert (ours != theirs).mean() < 0.03  # k-means to its end changes a sixth.
