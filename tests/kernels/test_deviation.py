import numpy as np
import pytest
from scipy.sparse import random_array

from firstguess_kernels.deviation import of_sums
from support.backends import threads


@pytest.mark.parametrize("density", [0.1, 1])
def test_the_deviation_is_that_of_the_dense_quadratic_form(density):
    random = np.random.default_rng(0)
    weights = random_array((50, 9), density=density, format="csr", rng=random)
    weights.data -= 0.5
    corners = random_array((50, 20), density=0.2, format="csr", rng=random)
    fields, correlation = random.uniform(1, 2, (9, 20)), np.corrcoef(random.normal(size=(9, 12)))
    with threads(3):
        found = of_sums(weights, corners, fields, correlation)
    scaled = weights.toarray() * (corners @ fields.T)
    expected = np.sqrt(np.einsum("pi,ij,pj->p", scaled, correlation, scaled))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="do not fit"):
        of_sums(weights, corners, fields[1:], correlation)
