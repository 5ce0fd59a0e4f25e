import numpy as np

from firstguess_kernels.vecchia import Sites, covariance, inverse_root


def test_with_every_earlier_site_the_root_is_the_exact_inverse_s():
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
    sets = np.arange(count)[:, None] + np.arange(1 - count, 1)
    weights, root = inverse_root(sites, sets.clip(min=-1)), np.zeros((count, count))
    np.add.at(root, (np.arange(count)[:, None], sets.clip(min=0)), weights)
    np.testing.assert_allclose(root @ covariance(sites) @ root.T, np.eye(count), atol=1e-4)
