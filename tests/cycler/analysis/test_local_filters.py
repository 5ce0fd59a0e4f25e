"""What every `Analysis` must do, and the local filters against dense Kalman formulas."""

import pickle
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
import torch

from firstguess.analysis import local, variational_qc
from firstguess.analysis.columns import lay_tiles
from firstguess.analysis.enkf import Enkf
from firstguess.analysis.ensf import Ensf
from firstguess.analysis.letkf import Letkf
from firstguess.analysis.localisation import Localisation
from firstguess.core.state import State
from firstguess.observing.observed import Observed, Selection
from firstguess_kernels.local.search import gaspari_cohn
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Grid, cartesian
from support.backends import running, threads

GRID = Grid.regular(15)
CHANNELS = parse_channels(["t2m", "t700", "t500", "t100"])
SPARSE = Localisation(3000, 0.6, 2500, (1000, 500, 100))
GLOBAL = Localisation(1e9, spacing_km=1e5)
FILTERS = [Letkf, Ensf, Enkf]


def case(members=10, count=60, heavy_tails=False, grid=GRID):
    torch.manual_seed(0)
    shape = (len(CHANNELS), *grid.shape)
    state = State(torch.randn(members, *shape), grid, CHANNELS, datetime(2020, 1, 1, tzinfo=UTC))
    index = torch.randperm(state.values[0].numel())[:count]
    channel, row, column = torch.unravel_index(index, shape)
    observed = Observed(
        Selection(index),
        torch.randn(count).atan(),
        0.3 + torch.rand(count) / 4,
        torch.tensor(grid.lat)[row],
        torch.tensor(grid.lon)[column],
        torch.tensor([1e5, 7e4, 5e4, 1e4])[channel],
        torch.linspace(0.1, 1, count) if heavy_tails else None,
    )
    return state, observed


def kalman(covariance, mean, observed):
    index = observed.operator.index
    innovation = covariance[index][:, index] + observed.error.double().square().diag()
    gain = torch.linalg.solve(innovation, covariance[index]).T
    return mean + gain @ (observed.value - mean[index]), covariance - gain @ covariance[index]


def flat(state):
    return state.values.flatten(1).double()


@pytest.mark.parametrize("heavy_tails", [False, True])
@pytest.mark.parametrize("method", [f(SPARSE) for f in FILTERS], ids=lambda m: type(m).__name__)
class TestEveryAnalysis:
    def test_draws_near_the_observations_and_leaves_its_arguments(self, method, heavy_tails):
        background, observed = case(heavy_tails=heavy_tails)
        analysis, prior = method(background, observed, 0), background
        untouched = case(heavy_tails=heavy_tails)
        assert torch.equal(prior.values, untouched[0].values)
        assert torch.equal(observed.value, untouched[1].value)
        assert (analysis.grid, analysis.channels, analysis.time) == (GRID, CHANNELS, prior.time)
        assert analysis.members == prior.members
        seen = [observed.operator(state.values) for state in (analysis, prior)]
        after, before = (x - observed.value for x in seen)
        assert after.square().mean() < before.square().mean()

    def test_repeats_itself_on_any_number_of_threads_and_after_pickling(self, method, heavy_tails):
        arguments = (*case(heavy_tails=heavy_tails), 7)
        first = method(*arguments).values
        with threads(3):
            for again in (method, method, pickle.loads(pickle.dumps(method))):
                assert torch.equal(again(*arguments).values, first)

    def test_returns_a_copy_of_the_background_when_nothing_is_observed(self, method, heavy_tails):
        background, observed = case(count=0, heavy_tails=heavy_tails)
        values = method(background, observed, 0).values
        assert torch.equal(values, background.values)
        assert values.data_ptr() != background.values.data_ptr()

    @pytest.mark.parametrize(("name", "bad"), [("value", torch.nan), ("error", 0)])
    def test_refuses_unusable_observations(self, method, heavy_tails, name, bad):
        background, observed = case(heavy_tails=heavy_tails)
        getattr(observed, name)[3] = bad
        with pytest.raises(InputError, match="finite"):
            method(background, observed, 0)


@pytest.mark.parametrize("method", [Letkf, Ensf])
@pytest.mark.parametrize("error", [0.01, 1, 10])
def test_without_localisation_it_is_the_kalman_filter(method, error):
    background, observed = case(count=6, grid=Grid.regular(45))
    observed = replace(observed, error=torch.full((6,), error))
    prior, analysis = flat(background), flat(method(GLOBAL)(background, observed, 0))
    mean, covariance = kalman(prior.T.cov(), prior.mean(0), observed)
    deviation = covariance.diag().sqrt()
    assert ((analysis.mean(0) - mean).abs() < 0.01 * deviation).all()
    assert ((analysis.T.cov() - covariance).abs() < 0.02 * deviation.outer(deviation)).all()


@pytest.mark.parametrize("miss", [3.5, 4.5, 40])
def test_a_doubtful_report_among_sound_ones_is_weighed_as_bayes_would(miss):
    """Exactly, the posterior is one Kalman filter for each Gaussian, mixed by their evidence."""
    background, observed = case(members=60, count=6, grid=Grid.regular(45))
    background.values.add_(torch.randn(60, 1, 1, 1))  # so that the others tell of the first
    prior, first = flat(background), torch.arange(6) == 0
    index, stated = observed.operator.index, observed.error.clone()

    def given(width):
        error = stated * torch.where(first, width**0.5, 1)
        return kalman(prior.T.cov(), prior.mean(0), replace(observed, error=error))

    widths, shares = torch.tensor(variational_qc.MIXTURE).double().T
    others, unknown = given(1e12)
    variance = unknown[index[0], index[0]] + stated[0] ** 2 * widths
    distance = miss * variance[0].sqrt()
    observed.value[0] = others[index[0]] + distance
    evidence = shares.log() - (distance**2 / variance + variance.log()) / 2
    means, covariances = map(torch.stack, zip(*(given(w) for w in widths), strict=True))
    mean = evidence.softmax(0) @ means
    deviation = (evidence.softmax(0) @ (covariances.diagonal(0, 1, 2) + (means - mean) ** 2)).sqrt()

    weight = torch.where(first, 0.4, 1)  # Below a half, its value must not matter.
    weighed = replace(observed, error=stated / weight.sqrt(), weight=weight)
    score, plain = (flat(method(GLOBAL)(background, weighed, 0)) for method in (Ensf, Letkf))
    assert ((score.mean(0) - mean).abs() / deviation).max() < 0.1
    assert (score.std(0) / deviation - 1).abs().max() < 0.1
    assert (plain.std(0) / deviation - 1).abs().max() > 0.2


def test_perturbed_observations_give_the_kalman_variance_on_average():
    background, observed = case(members=40, count=6, grid=Grid.regular(45))
    prior, index, method = flat(background), observed.operator.index, Enkf(GLOBAL)
    variance = sum(flat(method(background, observed, seed)).var(0) for seed in range(20)) / 20
    expected = kalman(prior.T.cov(), prior.mean(0), observed)[1].diag()
    torch.testing.assert_close(variance[index], expected[index], rtol=0.15, atol=0)


@pytest.mark.parametrize(("deep", "half_width"), [(False, 0.8), (True, np.hypot(0.8, 1))])
def test_one_observation_spreads_by_the_taper_in_both_directions(deep, half_width):
    background, observed = case(count=1)
    place = {"lat": 75.0, "lon": -10.0, "pressure": 1e5 * np.exp(-0.6)}
    observed = replace(
        observed, deep=[deep], **{name: torch.tensor([x]) for name, x in place.items()}
    )
    method = Letkf(Localisation(2000, 0.8, None, (1000, 700, 500, 100)))
    increment = (method(background, observed, 0).values - background.values).mean(0)

    cosine = cartesian(GRID.lat[:, None], GRID.lon) @ cartesian(75, -10) / EARTH_RADIUS_KM**2
    distance = EARTH_RADIUS_KM * np.arccos(cosine) / 2000
    vertical = gaspari_cohn((np.log([1, 0.7, 0.5, 0.1]) + 0.6) / half_width)
    taper = torch.tensor(vertical[:, None, None] * gaspari_cohn(distance) * (distance < 1.75))
    prior, (index,) = flat(background), observed.operator.index
    covariance = prior.T.cov()[index]
    gain = covariance / (covariance[index] + observed.error**2 / taper.flatten())
    expected = gain * (observed.value - prior[:, index].mean())
    torch.testing.assert_close(increment.flatten().double(), expected, rtol=0, atol=1e-5)
    assert not increment[taper == 0].any()


@pytest.mark.parametrize(
    "grid",
    [Grid.regular(5), Grid(np.linspace(70, 20, 26), np.arange(-30, 41)), Grid([0], range(360))],
    ids=["global", "regional", "ring"],
)
def test_interpolation_from_the_solved_columns_keeps_a_smooth_field(grid):
    field = torch.zeros(np.prod(grid.shape), 4)
    tiles = lay_tiles(grid, 900, size=10)
    for tile in tiles:
        known = np.column_stack([np.ones(len(tile.places)), tile.places / EARTH_RADIUS_KM])
        field[tile.footprint.points] += tile.footprint.interpolate(torch.tensor(known).float())
    exact = cartesian(grid.lat[:, None], grid.lon).reshape(-1, 3) / EARTH_RADIUS_KM
    assert sum(len(tile.places) for tile in tiles) < len(field) / 3
    np.testing.assert_allclose(field[:, 0], 1, atol=1e-6)
    np.testing.assert_allclose(field[:, 1:], exact, atol=0.02)


def test_sparse_columns_come_close_to_solving_every_point():
    background, observed = case(count=300, grid=Grid.regular(6))
    every, sparse = (
        Letkf(Localisation(3000, 0.6, spacing))(background, observed, 0).values
        for spacing in (None, 1250)
    )
    assert 0 < (sparse - every).norm() < 0.1 * (every - background.values).norm()


@pytest.mark.parametrize("method", FILTERS)
def test_tiles_may_run_elsewhere_and_in_any_order(method, monkeypatch):
    def elsewhere(function, items):
        parcels = [pickle.dumps((function, item)) for item in items]
        assert len(parcels) > 5
        return [f(item) for f, item in map(pickle.loads, parcels[::-1])][::-1]

    monkeypatch.setattr(local, "DOMAINS_PER_TILE", 30)
    background, observed = case(count=5, heavy_tails=True)  # so few leave some tiles empty
    arguments = (background, observed, 0)
    small = replace(SPARSE, horizontal_km=1500)
    here = method(small)(*arguments).values
    assert torch.equal(method(small, map=elsewhere)(*arguments).values, here)
    with running("reference"):
        torch.testing.assert_close(method(small)(*arguments).values, here, rtol=0, atol=1e-3)


def test_a_remembered_network_is_dropped_when_it_changes():
    method, (background, observed) = Letkf(SPARSE), case()
    for _ in range(2):
        method(background, observed, 0)
    observed.lon.add_(40)
    for arguments in ((background, observed, 0),) * 2 + (
        (case(grid=Grid.regular(10))[0], observed, 0),
    ):
        assert torch.equal(method(*arguments).values, Letkf(SPARSE)(*arguments).values)


@pytest.mark.parametrize("method", FILTERS)
def test_an_ensemble_without_spread_stays_where_it_is(method):
    background, observed = case(heavy_tails=True)
    background.values[:] = 0.5
    assert (method(SPARSE)(background, observed, 0).values == 0.5).all()


def test_bad_members_positions_and_lengths_are_named():
    background, observed = case()
    with pytest.raises(InputError, match="position"):
        Letkf(SPARSE)(background, replace(observed, lat=observed.lat * torch.nan), 0)
    background.values[2, 1, 3, 4] = torch.inf
    with pytest.raises(InputError, match="background"):
        Letkf(SPARSE)(background, observed, 0)
    with pytest.raises(InputError, match="positive"):
        Localisation(1000, vertical=0)
