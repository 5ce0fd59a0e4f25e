"""4D-Var against the Kalman smoother, and its gradient against its cost."""

from dataclasses import replace
from datetime import timedelta
from functools import cache, partial

import numpy as np
import pytest
import torch

from firstguess.analysis import window as solver
from firstguess.analysis.window import Errors, Linearised, Step, Window, smooth
from firstguess.core.regrid import regrid
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.demo import satellites
from firstguess.forecast.tangent import load_dynamics
from firstguess.observing.instruments import assess, installed
from firstguess.observing.operator import ObsOperator
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Variable
from support.atmosphere import NOON, reports, resting

SIX = timedelta(hours=6)


def times(matrix, x):
    return torch.tensor(matrix @ x.double().numpy().ravel()).float().view(x.shape)


class Linear:
    def __init__(self, matrix, state, until, taped):
        self.matrix, self.forecast = matrix, times(matrix, state.values[0])

    def __call__(self, increment):
        return times(self.matrix, increment)

    def adjoint(self, gradient):
        return times(self.matrix.T, gradient)


@cache
def linear_case():
    """A window over a poor filter, and the Rauch-Tung-Striebel smoother's states."""
    random, like = np.random.default_rng(0), resting("u500", degrees=45)
    size, terrain = like.values.numel(), load_terrain().on(like.grid)
    M = 0.9 * np.roll(np.eye(size), 1, 0) + 0.06 * random.normal(size=(size, size))
    Q, Pa = (x @ x.T / size for x in random.normal(size=(2, size, size)))
    drift, start = random.normal(size=(2, size))

    def state(x, k):
        values = torch.tensor(x).float().view(like.values.shape)
        return replace(like, values=values, time=NOON + k * SIX)

    steps, analysis, x, P, history = [], start, start, Pa, []
    for k in range(1, 5):
        place = {"lat": random.uniform(-80, 80, 15), "lon": random.uniform(0, 360, 15)}
        operator = ObsOperator(reports(Variable.U, 0, NOON + k * SIX, **place), terrain)
        units = like.with_values(torch.eye(size).view(size, *like.values.shape[1:]))
        H, R = operator.at(units).T.double().numpy(), 0.1 * np.eye(15) + 0.05
        y, background = 2 * random.normal(size=15), M @ analysis + drift
        analysis = background + 0.3 * H.T @ (y - H @ background)
        rough = [partial(times, m) for m in (R, 2 * Q, np.linalg.inv(2 * H @ Q @ H.T + R))]
        innovation = torch.tensor(y - H @ background).float()
        states = state(background, k), state(analysis, k)
        steps.append(Step(*states, operator, innovation, *rough))

        forecast, B = M @ x + drift, M @ P @ M.T + Q
        history.append((x, P @ M.T @ np.linalg.inv(B), forecast))
        K = B @ H.T @ np.linalg.inv(H @ B @ H.T + R)
        x, P = forecast + K @ (y - H @ forecast), B - K @ H @ B
    smoothed = [x]
    for filtered, gain, forecast in reversed(history):
        smoothed.insert(0, filtered + gain @ (smoothed[0] - forecast))
    Pa, Q = partial(times, Pa), partial(times, np.kron(np.eye(len(steps)), Q))
    return Window(state(start, 0), Pa, steps, Q, partial(Linear, M)), smoothed


@pytest.mark.parametrize(("loops", "iterations"), [(1, 15), (3, 5)])
def test_on_a_linear_model_it_is_the_kalman_smoother(loops, iterations):
    window, expected = linear_case()
    states = [state.values.flatten() for state in smooth(window, loops, iterations)]
    np.testing.assert_allclose(states, expected, atol=2e-3)


def test_the_gain_changes_only_the_speed():
    window, expected = linear_case()
    plain = replace(window, steps=[replace(step, B=torch.zeros_like) for step in window.steps])

    def miss(window, iterations):
        states = [state.values.flatten() for state in smooth(window, 1, iterations)]
        return np.abs(np.subtract(states, expected)).max()

    assert miss(plain, 80) < 2e-3
    assert miss(window, 6) < miss(plain, 6) / 4


def stations(truth, random):
    kinds = [Variable[name] for name in ("T", "TV", "Q", "U", "V", "GH", "PS", "MSL")]
    variable = np.repeat(kinds, 20)
    surface = np.isin(variable, [Variable.PS, Variable.MSL])
    place = {"lat": random.uniform(-70, 70, 160), "lon": random.uniform(0, 360, 160)}
    place["pressure"] = np.where(surface, 99_000, random.uniform(4e4, 9e4, 160))
    return reports(variable, 1, truth.time, surface=surface, elevation=200, **place)


def occultations(truth, random):
    return satellites.occultations(truth, load_terrain(), 10, random, 1000)


def radiances(truth, random):
    return satellites.radiances(truth, load_terrain(), 30, random)


SAMPLES = {
    "RadianceInstrument": radiances,
    "InSituInstrument": stations,
    "OccultationInstrument": occultations,
}


@pytest.mark.parametrize("name", [type(instrument).__name__ for instrument in installed()])
def test_the_gradient_passes_a_taylor_test(name, monkeypatch):
    """Through two steps of the bundled model, one of them untaped, with reports at all hours."""
    monkeypatch.setattr(solver, "_TAPES", 1)
    random, grid = np.random.default_rng(1), Grid.regular(10)
    truth = [regrid(state, grid) for state in load_truth()[:4]]
    terrain, steps = load_terrain().on(grid), []
    for state in truth[1:3]:
        table = SAMPLES[name](state, random)
        assessment = assess(table, state.channels, terrain)
        table = replace(table, pressure=assessment.pressure)[assessment.modelled]
        late = random.integers(-3 * 3600, 3 * 3600, len(table)).astype("timedelta64[s]")
        H = ObsOperator(replace(table, time=table.time + late), terrain)
        H = H[np.flatnonzero(H.on(state).valid(state.values))]
        usual = (H.at(truth[3]) - H.at(state))[0].abs() + 1e-3 * H.at(state)[0].abs()
        steps.append(Step(state, state, H, usual, *[torch.zeros_like] * 3))
    dynamics = load_dynamics("bundled", None, truth[0].channels, "cpu")
    window = Window(truth[0], torch.clone, steps, torch.clone, dynamics.about)
    error = torch.cat([step.innovation for step in steps])
    directions = [0.1 * (truth[3].values - state.values)[0] for state in truth[:3]]

    def linearised(size):
        """About the nonlinear trajectory that so much of the directions makes."""
        errors = Errors(size * directions[0], size * torch.stack(directions[1:]), [0, 0])
        states = truth[:3]
        for _ in range(len(states) + 1):  # Each pass puts one more state on it.
            problem = Linearised(window, states)
            states, misfit = problem.forward(errors)
        return problem, misfit / error

    problem, misfit = linearised(1)
    slopes = problem.backward(-misfit / error)
    pairs = zip([slopes.start, *slopes.model], directions, strict=True)
    slope = sum(float((gradient.double() * x).sum()) for gradient, x in pairs)
    cost = {size: float(linearised(size)[1].double().square().sum() / 2) for size in (0.9, 1.1)}
    assert len(error) > 200 and abs(slope) > 1
    assert (cost[1.1] - cost[0.9]) / 0.2 == pytest.approx(slope, rel=0.01)
