"""What a cycle publishes is fit to start a forecast, whatever it started from."""

from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pytest
import torch

from firstguess.analysis.initialisation import initialised
from firstguess.config.cycle import CycleSettings
from firstguess.core.moisture import bound_humidity, over_ice, specific_humidity
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import assemble, build_system
from firstguess.forecast.carried import maps_of
from firstguess.forecast.climatology import climatology
from firstguess.forecast.learned import load_learned
from firstguess.observing.instruments import operator_for
from firstguess_obsproc.channels import DEFAULT_CHANNELS, LEVELS, Channel
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from support.atmosphere import NOON, reports, resting
from support.errors import STEP, cycles, scattered, seen

GRID = Grid.regular(10)
SETTINGS = CycleSettings(grid=10, ensemble={"members": 6})
WINTER = climatology(NOON, GRID, DEFAULT_CHANNELS)


def soundings(truth, count=150, seed=0):
    parts = [
        reports(variable, 0, pressure=100 * level, **scattered(count))
        for variable in (Variable.T, Variable.U)
        for level in (50, 250, 850)
    ]
    table = Observations.concatenate(parts)
    return seen(table, truth, np.random.default_rng(seed).normal(0, 2, len(table)))


def imbalance(state):
    """What initialising would still change in the wind at 500 hPa."""
    change = state.with_values(initialised(state, load_terrain()).values - state.values)
    return float(maps_of(change)[Channel("u", 500)].square().mean().sqrt())


@pytest.fixture(scope="module")
def bundled():
    return cycles(
        build_system(SETTINGS), [soundings(WINTER, seed=n) for n in (0, 1)], Guess((), cold=True)
    )[-1]


def test_the_bundled_model_goes_on_from_the_bare_analysis(bundled):
    assert imbalance(bundled.analysis) < 0.5 * imbalance(bundled.restart.ensemble[-1].mean())


def test_the_feedback_is_of_the_published_state(bundled):
    table = bundled.observations
    published = operator_for(table, bundled.analysis, load_terrain())(bundled.analysis.values)[0]
    np.testing.assert_allclose(bundled.feedback["oma"], table.value - published.numpy(), atol=1e-3)


def test_published_humidity_is_physical(bundled):
    for state in (bundled.background, bundled.analysis):
        maps = maps_of(state)
        for level in LEVELS:
            q, t = maps[Channel("q", level)], maps[Channel("t", level)]
            assert q.min() >= 0
            assert (q <= 1.0001 * specific_humidity(1.2 * over_ice(t), 100.0 * level)).all()


@dataclass(frozen=True)
class Another:
    grid, channels, step, history = GRID, DEFAULT_CHANNELS, STEP, 1

    def __call__(self, states):
        return replace(states[-1], time=states[-1].time + STEP)


def test_any_other_model_starts_from_initialised_members(bundled):
    system = assemble(SETTINGS, model := Another(), model)
    ensemble = cycles(system, [soundings(WINTER)], Guess((), cold=True))[-1].restart.ensemble[-1]
    ours, bare = (e.with_values(e.values[:1]) for e in (ensemble, bundled.restart.ensemble[-1]))
    assert imbalance(ours) < 0.6 * imbalance(bare)


def test_a_first_guess_is_not_changed_where_nothing_is_observed():
    guess = bound_humidity(WINTER.with_values(WINTER.values.clone()))
    nothing = Observations.concatenate([])
    cycle = run_cycle(build_system(SETTINGS), NOON, Guess((guess,), cold=False), nothing)
    wind = [i for i, channel in enumerate(DEFAULT_CHANNELS) if channel.variable in "uvt"]
    torch.testing.assert_close(
        cycle.analysis.values[:, wind], guess.values[:, wind], atol=1e-2, rtol=0
    )


def test_a_cold_start_from_the_opposite_season_works():
    summer = climatology(NOON + timedelta(days=182), GRID, DEFAULT_CHANNELS)
    index = DEFAULT_CHANNELS.index(Channel("t", 50))
    summer.values[:, index] += 25 * torch.tensor(GRID.lat / 90).float()[:, None]
    tables = [soundings(WINTER, 400, seed) for seed in (0, 1)]
    last = cycles(build_system(SETTINGS), tables, Guess((summer,), True))[-1]
    assert (last.analysis.values - WINTER.values)[0, index].abs().mean() < 3


def test_bounding_an_ensemble_does_not_dry_its_mean():
    state = resting("t850 q850")
    members = state.with_values(state.values.repeat(32, 1, 1, 1))
    noise = torch.randn(32, *GRID.shape, generator=torch.Generator().manual_seed(0))
    members.values[:, 1] = 1.4e-3 + 4e-4 * (noise - noise.mean(0))  # Saturation is 1.63e-3.
    mean = bound_humidity(members).mean().values[0, 1].mean()
    assert mean == pytest.approx(1.4e-3, rel=0.005)


def test_the_antarctic_plateau_keeps_its_pressure_for_a_week():
    grid, msl = Grid.regular(5), DEFAULT_CHANNELS.index(Channel("msl"))
    model, state = load_learned(None, grid, None), climatology(NOON, grid, DEFAULT_CHANNELS)
    for _ in range(28):
        state = model([state])
    anomaly = (state.values - climatology(state.time, grid, DEFAULT_CHANNELS).values)[0, msl]
    assert abs(anomaly[grid.lat <= -80].mean() - anomaly[np.abs(grid.lat + 65) < 3].mean()) < 200
