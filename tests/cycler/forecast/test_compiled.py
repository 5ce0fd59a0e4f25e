import pickle
from datetime import timedelta

import pytest
import torch

from firstguess.core.regrid import regrid
from firstguess.core.truth import load_truth
from firstguess.forecast.learned import Learned, load_learned
from firstguess.forecast.network import Network, Shape
from firstguess_kernels.backend import use
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid
from support.backends import threads


def members(grid, channels=None):
    truth = load_truth()
    state = truth[0].with_values(torch.cat([truth[0].values, truth[5].values, truth[2].values]))
    return regrid(state.select(channels or state.channels), grid)


def assert_agrees_with_torch(model, state):
    with use("reference"):
        expected = model([state]).values
    change = (expected - state.values).std((0, 2, 3))
    assert ((model([state]).values - expected).abs().amax((0, 2, 3)) < 0.01 * change).all()
    assert not torch.equal(model([state]).values, expected)


@pytest.mark.parametrize("degrees", [None, 2.5, 7.5])
def test_the_bundled_model_agrees_with_torch(degrees):
    grid = Grid.regular(degrees) if degrees else load_truth()[0].grid
    assert_agrees_with_torch(load_learned(None, grid, None), members(grid))


@pytest.mark.parametrize(
    ("names", "shape"),
    [
        ("msl", Shape(patch=1, width=8, depth=1)),
        ("t2m u10m z500 v300", Shape(patch=3, width=20, depth=3)),
        ("u300 u500 u850 v300 v500 v850 t300 t500 t850", Shape(width=44, daily_cycle=True)),
    ],
)
def test_networks_of_awkward_shapes_agree_with_torch(names, shape):
    torch.manual_seed(0)
    channels = parse_channels(names.split())
    network = Network(Grid.regular(10), channels, timedelta(hours=6), shape).requires_grad_(False)
    state = members(Grid.regular(6), channels)
    for weight in network.parameters():
        weight.add_(0.05 * torch.randn_like(weight))
    network.spread.copy_(state.values.std((0, 2, 3)))
    network.change.copy_(network.spread / 5)
    assert_agrees_with_torch(Learned(network, state.grid, channels), state)


def test_threads_batches_and_copies_of_the_model_give_the_same_bytes():
    state = members(Grid.regular(5))
    with threads(3):
        together = load_learned(None, state.grid, None)([state]).values
    with threads(1):
        copy = pickle.loads(pickle.dumps(load_learned(None, state.grid, None)))
        alone = [copy([state.with_values(member)]).values for member in state.values.split(1)]
    assert torch.equal(together, torch.cat(alone))


@pytest.mark.parametrize("degrees", [None, 7.5])
def test_a_member_that_blows_up_leaves_nothing_to_the_next(degrees):
    state = members(Grid.regular(degrees) if degrees else load_truth()[0].grid)
    model = load_learned(None, state.grid, None)
    with threads(1):
        sound = model([state]).values
        state.values[0, :, 5] = torch.nan
        forecast = model([state]).values
    assert forecast[0].isnan().any()
    assert torch.equal(forecast[1:], sound[1:])
