import numpy as np
import torch

from firstguess.analysis.static import static_increment
from firstguess.covariance.perturbations import Perturbations
from firstguess.covariance.spread import Errors
from firstguess.covariance.static_errors import static_errors
from firstguess.covariance.statistics import CLIMATE, FORECAST
from firstguess.observing.departures import superobserve
from firstguess_obsproc.observations import Variable
from support.atmosphere import reports, resting

STATE = resting("z500 t500 u500 v500", 30)
ERRORS = Errors(*(Perturbations(s, STATE.grid, STATE.channels) for s in (FORECAST, CLIMATE)))


def test_the_increment_is_the_kalman_gain_s_with_a_dense_covariance():
    random = np.random.default_rng(0)
    spread = STATE.with_values(ERRORS.climate.deviation(STATE)[None] / 3)
    root = static_errors(ERRORS, STATE, spread, 1.0)
    table = reports(
        random.choice([Variable.T, Variable.U, Variable.V, Variable.GH], 40),
        random.normal(0, 3, 40),
        lat=random.uniform(-80, 80, 40),
        lon=random.uniform(0, 360, 40),
        error=2,
    )
    observed = superobserve(table, STATE)
    units = torch.eye(STATE.values.numel()).view(-1, *STATE.values.shape)
    factor = torch.stack([root.adjoint(unit) for unit in units]).double()
    covariance = factor @ factor.T
    torch.testing.assert_close(
        covariance.diag().float(), root.variance.flatten(), rtol=1e-3, atol=0
    )

    h = observed.operator(units[:, 0]).double().T
    departure = (observed.value - observed.operator(STATE.values)[0]).double()
    total = h @ covariance @ h.T + observed.error.square().diag()
    exact = covariance @ h.T @ torch.linalg.solve(total, departure)
    ours = static_increment(STATE.values, root, observed, 200).flatten()
    assert ((ours - exact) / covariance.diag().sqrt()).abs().max() < 0.01


def test_errors_are_a_cold_start_s_only_where_the_spread_says_so():
    usual, climate = (source.deviation(STATE)[None] for source in (ERRORS.forecast, ERRORS.climate))
    spread = torch.cat([usual[:, :, :3] / 2, climate[:, :, 3:]], dim=2)
    deviation = static_errors(ERRORS, STATE, STATE.with_values(spread), 1.0).variance.sqrt()
    torch.testing.assert_close(deviation[:, :, :3], usual[:, :, :3])
    torch.testing.assert_close(deviation[:, :, 3:], climate[:, :, 3:])
