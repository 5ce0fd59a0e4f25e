import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from firstguess_kernels.sparse import Sparse
from firstguess_kernels.vecchia import Sites, inverse_root
from firstguess_kernels.vecchia.search import around, earlier
from support.backends import ALL, running


def covariance(sites):
    total = np.diag(sites.noise)
    value, slope = sites.sight[..., 0], sites.sight[..., 1:]
    for length in range(sites.covariances.shape[2]):
        apart = (sites.position[:, None] - sites.position) * 2**length
        ours, theirs = (np.einsum(f"{own}fx,abx->abf", slope, apart) for own in "ab")
        shape = (value[:, None] - ours) * (value + theirs) + np.einsum("afx,bfx->abf", slope, slope)
        fields = shape * sites.covariances[sites.kind[:, None], sites.kind, length]
        total += np.exp(-0.5 * np.square(apart).sum(2)) * fields.sum(2)
    near = np.exp(-0.5 * np.square(sites.place[:, None] - sites.place).sum(2))
    total += sites.patterns @ sites.patterns.T * near
    size, height = sites.shared[..., 0], sites.shared[..., 1]
    along = size[:, None] * size * np.exp(-0.5 * np.square(height[:, None] - height))
    return total + (sites.profile[:, None] == sites.profile) * along.sum(2)


@pytest.mark.parametrize("backend", ALL)
def test_with_every_earlier_site_the_root_is_the_exact_inverse_s(backend):
    random, count = np.random.default_rng(0), 25
    factors = random.normal(size=(3, 2, 4, 4))  # (length, field, kind, any)
    sites = Sites(
        random.normal(0, 0.4, (count, 3)),
        random.normal(size=(count, 2, 4)),
        random.integers(4, size=count),
        np.ascontiguousarray((factors @ factors.mT).transpose(2, 3, 0, 1)),
        random.uniform(1, 2, count),
        random.integers(5, size=count),
        random.normal(size=(count, 2, 2)),
        random.normal(size=(count, 3)),
        random.normal(0, 0.5, (count, 4)),
    )
    with running(backend) as device:
        sets = Sparse.of(csr_array(np.tri(count))).to(torch.device(device))
        root = (inverse_root(sites, sets) @ torch.eye(count, device=device)).cpu().numpy()
    np.testing.assert_allclose(root @ covariance(sites) @ root.T, np.eye(count), atol=1e-4)
    with pytest.raises(ValueError, match="each set needs"):
        inverse_root(sites, Sparse.of(csr_array(np.tri(count, k=-1))))


@pytest.mark.parametrize("size", [0, 1, 5, 17, 1000])
@pytest.mark.parametrize("ties", [False, True])
def test_the_search_finds_the_nearest_earlier_points(size, ties):
    points = np.random.default_rng(0).normal(0, 2, (size, 4))
    points = points.round() if ties else points
    apart = np.where(
        np.tri(size, size + 6, -1), cdist(points, np.r_[points, np.ones((6, 4))]), np.inf
    )
    found = earlier(points, np.ones(size, bool), 6)
    odd = np.arange(size) % 2 == 1
    assert ((earlier(points, odd, 6) >= 0) == (found >= 0) * odd[:, None]).all()
    np.testing.assert_allclose(np.take_along_axis(apart, found, 1), np.sort(apart)[:, :6], 1e-5)
    assert all(len(set(row) - {-1}) == min(n, 6) for n, row in enumerate(found))


@pytest.mark.parametrize("size", [1, 5, 17, 1000])
def test_the_search_finds_the_nearest_of_all_points(size):
    points = np.random.default_rng(0).normal(0, 2, (size, 4))
    expected = np.c_[cdist(points, points).argsort(), np.full((size, 6), -1)][:, :6]
    np.testing.assert_array_equal(around(points, 6), expected)
