import numpy as np
import pytest
import torch
from scipy.sparse import random_array

from firstguess_kernels.std import of_sums
from support.backends import running, threads


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("density", [0.1, 1])
def test_the_std_is_that_of_the_dense_quadratic_form(backend, density, monkeypatch):
    monkeypatch.setattr("firstguess_kernels.std.reference._PLACES", 64)
    random = np.random.default_rng(0)
    weights = random_array((150, 9), density=density, format="csr", rng=random, dtype="f")
    weights.data -= 0.5
    corners = random_array((150, 20), density=0.2, format="csr", rng=random)
    fields, correlation = random.uniform(1, 2, (9, 20)), np.corrcoef(random.normal(size=(9, 12)))
    with threads(3), running(backend) as device:
        maps = torch.tensor(fields, device=device)
        std = of_sums(weights, corners, maps, correlation)
        assert not of_sums(weights[:0], corners[:0], maps, correlation).size
    scaled = weights.toarray() * (corners @ fields.T)
    expected = np.sqrt(np.einsum("pi,ij,pj->p", scaled, correlation, scaled))
    np.testing.assert_allclose(std, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="do not fit"):
        of_sums(weights, corners, fields[1:], correlation)
