import math

import pytest
import torch
from scipy.ndimage import map_coordinates

from firstguess_kernels.stencil import Stencil, interpolate
from firstguess_kernels.variational import BackgroundAdam, ObservationCost
from support.backends import ALL, running, threads

SHAPES = [((3, 9, 7), 601), ((2, 1, 40), 33), ((1, 2, 1), 1), ((2, 3, 4), 0)]


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def adjoint(departures, stencil):
    states = departures.new_zeros(len(departures), *stencil.shape, requires_grad=True)
    return torch.autograd.grad(interpolate(states, stencil), states, departures)[0]


def scattered(shape, count):
    """A stencil, and its points as fractional (channel, row, column). Some are on the last row."""
    generator = torch.Generator().manual_seed(count)
    top = torch.tensor(shape)[:, None] - torch.tensor([[1], [1], [0]])
    points = torch.rand(3, count, generator=generator) * top
    points[1, ::5] = shape[1] - 1
    (lower, row, column), (up, down, right) = points.long(), points.frac()
    upper = (lower + 1).clamp(max=shape[0] - 1)
    return Stencil.build(lower, upper, up, row, down, column, right, shape), points


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize(("shape", "count"), SHAPES)
def test_interpolation_matches_scipy_and_its_adjoint_is_its_transpose(backend, shape, count):
    stencil, points = scattered(shape, count)
    states, departures = noise(2, *shape), noise(2, count, seed=1)
    with running(backend) as device:
        modelled = interpolate(states.to(device), stencil.to(device)).cpu()
        spread = adjoint(departures.to(device), stencil.to(device)).cpu()
    for state, values in zip(states.numpy(), modelled, strict=True):
        expected = map_coordinates(state, points.numpy(), order=1, mode="grid-wrap")
        torch.testing.assert_close(values, torch.from_numpy(expected))
    torch.testing.assert_close(
        (modelled * departures).sum(1), (states * spread).sum((1, 2, 3)), atol=1e-4, rtol=1e-5
    )


@pytest.mark.parametrize(("shape", "count"), SHAPES)
def test_a_stencil_at_grid_values_is_plain_indexing(shape, count):
    index = torch.randint(math.prod(shape), (count,), generator=torch.Generator().manual_seed(0))
    stencil, states = Stencil.at(index, shape), noise(2, *shape)
    torch.testing.assert_close(interpolate(states, stencil), states.flatten(1)[:, index])
    assert torch.equal(stencil.nearest(), index)


@pytest.mark.parametrize(("shape", "count"), SHAPES)
@pytest.mark.parametrize("above", [-math.inf, 0, math.inf])
def test_part_of_a_stencil_acts_as_the_whole_does_on_that_part(shape, count, above):
    stencil, chosen = scattered(shape, count)[0], noise(count, seed=2) > above
    part, states, departures = stencil[chosen], noise(2, *shape), noise(2, count, seed=1)
    torch.testing.assert_close(interpolate(states, part), interpolate(states, stencil)[:, chosen])
    expected = adjoint(departures * chosen, stencil)
    torch.testing.assert_close(adjoint(departures[:, chosen], part), expected)


def test_a_renumbered_stencil_follows_its_channels():
    stencil, channels = scattered((3, 9, 7), 601)[0], torch.tensor([2, 0, 1])
    moved, states, departures = stencil.renumbered(channels), noise(2, 3, 9, 7), noise(2, 601)
    expected = interpolate(states[:, channels], stencil)
    torch.testing.assert_close(interpolate(states, moved), expected)
    expected = adjoint(departures, stencil)
    torch.testing.assert_close(adjoint(departures, moved)[:, channels], expected)


@pytest.mark.parametrize(("shape", "count"), SHAPES[:3])
def test_the_nearest_corner_is_the_heaviest(shape, count):
    stencil, _ = scattered(shape, count)
    weights = adjoint(torch.eye(count), stencil).flatten(1)
    assert torch.equal(stencil.nearest(), weights.argmax(1))


def test_interpolation_has_first_and_second_derivatives():
    stencil, _ = scattered((2, 3, 4), 9)
    states = noise(2, 2, 3, 4).double().requires_grad_()
    with running("reference"):
        assert torch.autograd.gradcheck(lambda x: interpolate(x, stencil), states)
        assert torch.autograd.gradgradcheck(lambda x: interpolate(x, stencil) ** 2, states)


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize(("shape", "count"), SHAPES)
@pytest.mark.parametrize("sets", [(), (3,)])
def test_the_cost_and_its_gradient_match_autograd(backend, shape, count, sets):
    stencil, _ = scattered(shape, count)
    value, error, scale = noise(*sets, count, seed=1), noise(count).abs() + 0.5, noise(3)
    states = (2 * noise(3, *shape)).requires_grad_()
    with running("reference"):
        losses = ((interpolate(states, stencil) - value) / error) ** 2 / 2
        expected = (losses.sum(1), *torch.autograd.grad(losses.sum(1), states, scale))
    with running(backend) as device:
        term = ObservationCost(stencil.to(device), value.to(device), error.to(device))
        cost = term(states.to(device)).cpu()
    torch.testing.assert_close(
        (cost, *torch.autograd.grad(cost, states, scale)), expected, atol=5e-5, rtol=1e-5
    )


@pytest.mark.parametrize("backend", ALL)
def test_the_costs_gradient_matches_finite_differences(backend):
    stencil, _ = scattered((3, 9, 7), 200)
    states, direction = noise(2, 3, 9, 7).requires_grad_(), noise(2, 3, 9, 7, seed=1)
    with running(backend) as device:
        observed = (noise(200).to(device), torch.full((200,), 0.5, device=device))
        term = ObservationCost(stencil.to(device), *observed)
        ahead, here, behind = (term((states + h * direction).to(device)) for h in (0.01, 0, -0.01))
    (gradient,) = torch.autograd.grad(here.sum(), states)
    slope = (gradient * direction).sum((1, 2, 3))
    torch.testing.assert_close((ahead - behind).cpu() / 0.02, slope, atol=0.02, rtol=1e-3)


@pytest.mark.parametrize("backend", ALL)
def test_the_fused_update_follows_torchs_adam(backend):
    background, pull, precision = noise(2, 3, 1371), noise(2, 3, 1371, seed=1), noise(3, 1) ** 2
    latent = background.clone().requires_grad_()
    adam = torch.optim.Adam([latent], lr=0.1)
    with running(backend) as device:
        fused = BackgroundAdam(background.to(device), precision.to(device))
        for _ in range(4):
            expected = (precision * (latent - background) ** 2).sum((1, 2)) / 2
            adam.zero_grad()
            (expected.sum() + (pull * latent).sum()).backward()
            adam.step()
            torch.testing.assert_close(fused.step(pull.to(device), 0.1).cpu(), expected.detach())
    torch.testing.assert_close(fused.latent.cpu(), latent)


def test_results_are_the_same_for_any_thread_count():
    stencil, _ = scattered((3, 31, 8), 30_001)
    term = ObservationCost(stencil, noise(30_001), torch.ones(30_001))
    states, results = noise(2, 3, 31, 8).requires_grad_(), []
    for count in (1, 3):
        with threads(count):
            cost = term(states)
            gradient = torch.autograd.grad(cost.sum(), states)
            results.append((interpolate(states, stencil), cost, *gradient))
    assert all(map(torch.equal, *results))


def test_what_would_read_out_of_bounds_is_refused():
    zero, stencil = torch.zeros(1, dtype=torch.int64), scattered((2, 3, 4), 5)[0]
    with pytest.raises(ValueError, match="column needs integers from 0 to 3"):
        Stencil.build(zero, zero, zero, zero, zero, zero + 4, zero, (2, 3, 4))
    with pytest.raises(ValueError, match="for states of shape"):
        interpolate(noise(1, 2, 4, 3), stencil)
    with pytest.raises(ValueError, match="needs 5 values"):
        ObservationCost(stencil, noise(4), torch.ones(5))
    with pytest.raises(ValueError, match="2 sets of observations for 3 states"):
        ObservationCost(stencil, noise(2, 5), torch.ones(5))(noise(3, 2, 3, 4))
