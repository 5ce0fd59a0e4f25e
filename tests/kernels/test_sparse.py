import numpy as np
import pytest
import torch
from scipy.sparse import random_array

from firstguess_kernels.lanes import LANES
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.transposing import transposed
from support.backends import ALL, running, threads

MATRIX = random_array((70, 40), density=0.05, rng=0).tocsr()  # Some rows and columns are empty.
DENSE = torch.tensor(MATRIX.toarray()).float()


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize("registers", [1, 2, 3])
def test_each_product_is_the_dense_matrix_s(backend, registers):
    torch.manual_seed(0)
    matrix, width = Sparse.of(MATRIX), registers * LANES
    given = torch.randn(40), torch.randn(70), torch.randn(40, width), torch.randn(70, width)
    x, y, table, rows = given
    exact = [DENSE @ x, DENSE.T @ y, DENSE.T @ (y**2 * (DENSE @ x)), (DENSE @ table * rows).sum(1)]
    exact += [DENSE.T @ (y[:, None] * rows), rows + DENSE @ table, DENSE[[5, 2, 5]] @ x]
    with running(backend) as device:
        x, y, table, rows = (own.to(device) for own in given)
        found = [
            matrix @ x,
            matrix.transposed_times(y),
            matrix.gram(x, y),
            matrix.dots(table, rows),
        ]
        found += [table.clone(), rows.clone(), matrix[np.array([5, 2, 5])] @ x]
        matrix.outer(y, rows, found[4])
        matrix.spread(table, found[5], add=True)
    torch.testing.assert_close([own.cpu() for own in found], exact, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("backend", ALL)
def test_a_row_may_be_longer_than_a_warp(backend):
    dense = torch.randn(3, 100, generator=torch.Generator().manual_seed(0)).tril(97)
    with running(backend) as device:
        sums = Sparse.of(dense.numpy()) @ torch.ones(100, device=device)
    torch.testing.assert_close(sums.cpu(), dense.sum(1), atol=1e-4, rtol=0)


def test_threads_change_no_bit():
    matrix = Sparse.of(random_array((20_000, 300), density=0.1, rng=0).tocsr())
    table, rows, found = torch.randn(300, 2 * LANES), torch.randn(20_000, 2 * LANES), []
    for count in (1, 2):
        with threads(count):
            found.append([matrix @ table[:, 0], matrix.dots(table, rows), rows.clone()])
            matrix.spread(table, found[-1][2])
    torch.testing.assert_close(*found, atol=0, rtol=0)


def test_a_product_that_does_not_fit_is_refused():
    matrix = Sparse.of(MATRIX)
    with pytest.raises(ValueError, match="needs 40 rows"):
        matrix @ torch.ones(39)
    with pytest.raises(ValueError, match="whole registers"):
        matrix.spread(torch.ones(40, 3), torch.ones(70, 3))


@pytest.mark.parametrize(
    "shape", [(16, 16), (3, 64, 19), (2, 2, 17, 150), (9000, 21), (5, 40), (0, 20, 20)]
)
def test_a_transposed_copy_is_torch_s(shape):
    values = torch.randn(shape)
    found = transposed(values)
    assert found.is_contiguous()
    assert torch.equal(found, values.mT)
