"""The local solves, against the float64 reference and against the Kalman filter's closed form."""

import numpy as np
import pytest
import torch

from firstguess_kernels import local
from firstguess_kernels.local import Footprint, Neighbours, rational, reference
from firstguess_kernels.local.cells import neighbours_in_space
from firstguess_kernels.local.search import REACH, Network, gaspari_cohn
from support.backends import ALL, FAST, compiling, needs_triton, running, threads
from support.second_device import any_device

GAUSSIAN, TAILS = [(1, 1)], [(0.8, 0.93), (4, 0.06), (400, 0.01)]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def ragged(counts, nodes=2, observations=50):
    """Random neighbours, this many for each (column, layer). The last node is blind to layer 0."""
    counts = torch.tensor(counts)
    start = torch.cat([torch.zeros(1, dtype=torch.int64), counts.flatten().cumsum(0)])
    entries = int(start[-1])
    blend = torch.rand(nodes, counts.shape[1])
    blend[-1, 0] = 0
    index = torch.randint(observations, (entries,), dtype=torch.int32)
    return Neighbours(start, index, torch.rand(entries), blend)


def one_domain(observations):
    index = torch.arange(observations, dtype=torch.int32)
    start = torch.tensor([0, observations])
    return Neighbours(start, index, torch.ones(observations), torch.ones(1, 1))


def on(backend, kernel, *arguments):
    with running(backend) as device:
        moved = [a.to(device) if hasattr(a, "to") else a for a in arguments]
        result = kernel(*moved)
    return tuple(x.cpu() for x in result) if isinstance(result, tuple) else result.cpu()


def exactly(kernel, *arguments):
    def widen(a):
        if isinstance(a, Neighbours):
            return a._replace(taper=a.taper.double(), blend=a.blend.double())
        return a.double() if isinstance(a, torch.Tensor) else a

    return kernel(*map(widen, arguments))


def assert_near(actual, expected, tolerance):
    torch.testing.assert_close(actual.double(), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize(("members", "targets"), [(1, 1), (7, 7), (16, 1), (47, 1), (70, 2)])
def test_regression_matches_the_reference(backend, members, targets):
    near = ragged([[3, 150, 0], [0, 0, 0], [17, 0, 1]])
    arguments = (torch.randn(50, members + targets), 5 + torch.rand(members), near)
    weights, gram = on(backend, local.regress, *arguments)
    expected = exactly(reference.regress, *arguments)
    assert_near(weights, expected[0], 1e-5)
    assert_near(gram, expected[1], 1e-4)
    assert not weights[1].any()


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("members", [1, 2, 17])
def test_square_root_matches_the_eigenvectors(backend, members):
    sizes = [0, 3] if backend == "triton" else [0] * 16 + np.geomspace(0.1, 10, 53).tolist()
    y = torch.randn(len(sizes), 9, members) * torch.tensor(sizes)[:, None, None]
    gram = y.mT @ y
    arguments = gram, torch.randn(len(sizes), members)
    expected = exactly(reference.shifted_root, *arguments)
    assert_near(on(backend, local.shifted_root, *arguments), expected, 3e-4)


@pytest.mark.parametrize("backend", ALL)
def test_the_shifted_root_moves_the_mean_by_its_shift_and_keeps_the_root_s_spread(backend):
    y, shift = torch.randn(2, 1, 9, 7), torch.randn(2, 1, 7)
    y -= y.mean(-1, keepdim=True)
    transform = on(backend, local.shifted_root, y.mT @ y, shift)
    assert_near(transform.mean(-2), shift.double() + 1 / 7, 1e-6)
    root = transform - shift[..., None, :]
    assert_near(root @ root, torch.inverse(torch.eye(7) + y.mT @ y / 6).double(), 3e-4)


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize(("members", "mixture"), [(2, GAUSSIAN), (5, TAILS), (17, TAILS)])
def test_diffusion_matches_the_reference(backend, members, mixture):
    more = torch.randint(12, (0 if backend == "triton" else 5, 2)).tolist()
    near = ragged([[3, 2], [0, 0], *more])
    observations = (1 + torch.randn(50, members), torch.randn(50).atan(), 0.2 + torch.rand(50))
    start = torch.eye(members) + 0.1 * torch.randn(*near.shape, members, members)
    arguments = (*observations, near, 4, mixture, start)
    expected = on("reference", local.diffuse, *arguments).double()
    assert_near(on(backend, local.diffuse, *arguments), expected, 2e-4)
    assert torch.equal(expected[1].float(), start[1])


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize("error", [0.01, 0.1, 1, 10])
def test_diffusion_gives_the_kalman_mean_and_deviation(backend, error):
    members = torch.randn(12, 8) @ (torch.eye(8) + 0.3 * torch.randn(8, 8))
    members /= members.std(0)
    value, mean = torch.randn(5), members.mean(0)
    arguments = (members[:, :5].T, value, torch.full((5,), error), one_domain(5), 8)
    analysis = mean + on(backend, local.diffuse, *arguments)[0, 0] @ (members - mean)

    prior = members.double().T.cov()
    gain = prior[:, :5] @ torch.inverse(prior[:5, :5] + error**2 * torch.eye(5))
    deviation = (prior - gain @ prior[:5]).diag().sqrt()
    increment = gain @ (value - mean[:5]).double()
    assert ((analysis.mean(0) - mean - increment).abs() < 0.002 * deviation).all()
    assert ((analysis.std(0) / deviation - 1).abs() < 0.002).all()


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize(
    ("value", "error", "off", "wide"),
    [
        *((value, 1, 0.02, 0.06) for value in (0.5, 3, 4.5, 6, 10, 100)),
        *((value, 0.3, 0.04, 0.15) for value in (3, 4, 5)),
    ],
)
def test_diffusion_follows_bayes(backend, value, error, off, wide):
    """One variable, against quadrature. The bounds are in the posterior's deviations."""
    grid = torch.linspace(-20, 20, 40001, dtype=torch.float64)
    variances, shares = torch.tensor(TAILS).double().T[..., None]
    misfit = (value - grid) / error
    likelihood = (shares.log() - (misfit**2 / variances + variances.log()) / 2).logsumexp(0)
    posterior = (likelihood - grid**2 / 2).softmax(0)
    mean = posterior @ grid
    deviation = (posterior @ (grid - mean) ** 2).sqrt()

    x = torch.special.ndtri((torch.arange(32) + 0.5) / 32)
    x /= x.std()
    report = (x[None], torch.tensor([value]).float(), torch.tensor([error]).float())
    analysis = on(backend, local.diffuse, *report, one_domain(1), 10, TAILS)[0, 0] @ x
    assert abs(analysis.mean() - mean) < off * deviation
    assert abs(analysis.std() / deviation - 1) < wide


def test_an_outlier_is_known_for_one_at_the_edge_of_a_domain():
    """Its tapered error would make it look sound."""
    x, near = torch.tensor([-1.0, 0, 1]), one_domain(1)._replace(taper=torch.tensor([0.01]))
    report = (x[None], torch.tensor([20.0]), torch.ones(1), near, 10)
    heavy, gaussian = ((local.diffuse(*report, own)[0, 0] @ x).mean() for own in (TAILS, GAUSSIAN))
    assert 0 < heavy < 0.02 * gaussian


@pytest.mark.parametrize("poles", range(2, rational.POLES + 1))
def test_each_number_of_poles_covers_its_range(poles):
    a = np.geomspace(1, np.exp(rational.GAIN * poles) / 16, 300)
    shift, weight = rational.partial_fractions(2)[poles, :poles].T
    assert np.abs((weight / (a[:, None] - 1 + shift)).sum(1) * a**0.5 - 1).max() < 2e-4


@pytest.mark.parametrize("scale", [1e3, 1e6])
def test_observations_too_precise_for_float32_still_give_a_bounded_fit(scale):
    y = torch.randn(6, 41)
    weights, gram = local.regress(scale * y, torch.full((40,), 39.0), one_domain(6))
    assert_near(y[:, :40] @ weights[0, 0, 0], y[:, 40].double(), 1e-3)
    root = local.shifted_root(gram, 0 * weights[:, :, 0])
    assert torch.linalg.matrix_norm(root - root.mean(-2, keepdim=True), 2) < 1.2


@pytest.mark.parametrize(("members", "slots"), [(1, 160), (5, 1), (18, 160), (70, 1)])
def test_increments_match_the_reference(members, slots, monkeypatch):
    monkeypatch.setattr("firstguess_kernels.local.cpu.increments._SLOTS", slots)
    points = torch.cat([torch.tensor([0, 2, 3]), torch.arange(9, 50)])
    start = torch.cat([torch.zeros(1), torch.randint(1, 5, (len(points),)).cumsum(0)]).long()
    entries = int(start[-1])
    footprint = Footprint(points, start, torch.randint(16, (entries,)), torch.rand(entries))
    values = torch.randn(members, 7, 50)
    shares = torch.rand(3, 7) * (torch.rand(3, 7) < 0.6)
    arguments = (values, values.mean(0), torch.randn(16, 3, members, members), footprint, shares)
    fast, plain = values.clone(), values.clone()
    local.add_increments(fast, *arguments)
    reference.add_increments(plain, *arguments)
    assert_near(fast, plain.double(), 1e-4)


def test_results_do_not_depend_on_the_thread_count():
    near = ragged(torch.randint(40, (70, 2)).tolist())
    rows = torch.randn(50, 10) * torch.logspace(-2, 1, 50)[:, None]
    results = []
    for count in (1, 3):
        with threads(count):
            weights, gram = local.regress(rows, torch.ones(9), near)
            flow = local.diffuse(rows, rows[:, 0].atan(), torch.ones(50), near, 4, TAILS)
            results.append((weights, local.shifted_root(gram, weights[:, :, 0]), flow))
    assert all(map(torch.equal, *results))


def test_the_taper_is_gaspari_and_cohns():
    expected = [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0]
    np.testing.assert_allclose(gaspari_cohn(np.array([0, 0.5, -1, 1.5, 2, 7])), expected)


@pytest.mark.parametrize("half_width", [0.1, 0.3, 1.0, 5.0])
def test_search_finds_what_angles_between_all_pairs_do(half_width, monkeypatch):
    monkeypatch.setattr("firstguess_kernels.local.search._PAIRS", 5000)
    random = np.random.default_rng(0)
    edges = [[0, 0, 1], [0, 0, -1], [-1, 0, 0], [-1, -0.0, 0.1], [-1, 1e-3, 0], [1, 0.1, 0]]
    vectors = np.r_[edges, random.normal(size=(400, 3)), edges[:4]]
    columns, places = np.split(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), [30])
    layer, blend = random.choice([0, 2], len(places)), torch.rand(2, 3)
    network = Network(places, layer, half_width, blend)
    for tile in (columns, columns[2:5]):
        close, near = network.near(tile)
        with any_device() as device:
            order, there = Network(places, layer, half_width, blend.to(device)).near(tile)
            assert torch.equal(order[there.observation].cpu(), close[near.observation])
            assert torch.equal(there.start.cpu(), near.start)
            assert_near(there.taper.cpu(), near.taper.double(), 1e-5)
        distances = np.arccos((tile @ places.T).clip(-1, 1)) / half_width
        for (index, weight), distance in zip(near.by_column(), distances, strict=True):
            index = close[index]
            assert sorted(index.tolist()) == np.flatnonzero(distance < REACH).tolist()
            expected = blend[:, layer] * torch.from_numpy(gaspari_cohn(distance))
            assert_near(weight, expected[:, index], 1e-6)


@pytest.mark.parametrize("half_width", [0.3, 2, 40])
@pytest.mark.parametrize("period", [[0], [10], [10, 0], [0, 7, 3], [5, 0, 0, 9, 0]])
@pytest.mark.parametrize("count", [0, 300])
def test_the_search_in_space_finds_what_distances_between_all_pairs_do(count, period, half_width):
    random, period = np.random.default_rng(0), np.array(period, float)
    points, stations = (random.normal(1e6, 6 / len(period), (n, len(period))) for n in (25, count))
    stations[:5] = points[: len(stations[:5])]
    apart = np.abs(points[:, None] - stations)
    turns = np.round(apart / np.where(period > 0, period, np.inf))
    distances = np.linalg.norm(apart - turns * period, axis=2) / half_width
    tiles = neighbours_in_space(points, stations, half_width, period, 10)
    columns = [(close[index], w) for close, near in tiles for index, (w,) in near.by_column()]
    for (index, weight), distance in zip(columns, distances, strict=True):
        assert sorted(index.tolist()) == np.flatnonzero(distance <= REACH).tolist()
        assert_near(weight, torch.from_numpy(gaspari_cohn(distance))[index], 1e-6)


@needs_triton
def test_triton_kernels_compile_without_spills():
    with compiling("firstguess_kernels.local.triton") as device:
        near, rows = one_domain(3).to(device), torch.randn(3, 65, device=device)
        for members, mixture in ((32, TAILS), (64, GAUSSIAN)):
            shift, gram = local.regress(rows[:, : members + 1], rows.new_ones(members), near)
            local.shifted_root(gram, shift[:, :, 0])
            local.diffuse(rows[:, :members], rows[:, 0], rows.new_ones(3), near, 2, mixture)
