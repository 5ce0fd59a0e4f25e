from datetime import UTC, datetime

import pytest
import torch

from firstguess.analysis.published import PublishedEnsf, Selection
from firstguess.core.state import State
from firstguess.observing.observed import Observed
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

LATENT = PublishedEnsf(steps=100, eps_alpha=0.05, eps_beta=0)


@pytest.fixture
def background():
    grid = Grid.regular(30)
    values = torch.randn(400, 2, *grid.shape, generator=torch.Generator().manual_seed(0))
    time = datetime(2020, 1, 1, tzinfo=UTC)
    return State(values, grid, parse_channels(["t2m", "msl"]), time)


def observe(operator, value, error, link="identity"):
    value, error = torch.tensor(value), torch.tensor(error)
    return Observed(operator, value, error, 0 * value, 0 * value, 0 * value + 1e5, link)


def test_observed_components_move_by_the_known_share_and_others_stay(background):
    before = background.values.clone()
    selection = Selection(torch.tensor([100, 3]))
    analysis = LATENT(background, observe(selection, [10.0, -10.0], [0.1, 0.1]), 0).values
    assert torch.equal(background.values, before)
    shift = (selection(analysis) - 0.633 * selection(before)).mean(0)
    assert shift.tolist() == pytest.approx([3.67, -3.67], abs=0.03)
    assert (analysis - before).flatten(1)[:, 4:100].std() == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("link", ["identity", "arctan"])
def test_two_observations_of_a_component_count_as_their_weighted_mean(background, link):
    two = observe(Selection(torch.tensor([7, 7])), [1.0, 0.0], [0.3, 0.4], link)
    one = observe(Selection(torch.tensor([7])), [0.64], [0.24], link)
    torch.testing.assert_close(LATENT(background, two, 1).values, LATENT(background, one, 1).values)


def test_an_arctan_observation_draws_members_towards_its_state(background):
    observed = observe(Selection(), [torch.tensor(0.5).atan()] * 168, [0.05] * 168, "arctan")
    analysis = PublishedEnsf()(background, observed, 0).values
    assert 0.35 < analysis.mean() < 0.55 and analysis.std() < 0.3


def test_no_observations_leave_the_ensemble_as_it_is(background):
    nothing = observe(Selection(torch.zeros(0, dtype=torch.int64)), [], [])
    assert torch.equal(LATENT(background, nothing, 0).values, background.values)


@pytest.mark.parametrize(
    ("operator", "error", "message"),
    [
        (Selection(torch.tensor([0])), 0.05, "blow up in 100 steps: take 400 steps"),
        (Selection(torch.tensor([0])), 1e-30, "raise the observation errors"),
        (Selection(torch.tensor([0])), 0.0, "errors above zero"),
        (lambda values: values.mean((1, 2, 3))[:, None], 1.0, "use the method ensf or letkf"),
    ],
)
def test_what_it_cannot_do_is_refused(background, operator, error, message):
    with pytest.raises(InputError, match=message):
        LATENT(background, observe(operator, [1.0], [error]), 0)
