import numpy as np
import pytest
import torch
from torch.nn import functional as F

from firstguess_kernels.forecast.products import Dense, Sparse, widened, zeros
from firstguess_kernels.forecast.winograd import Convolution


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


@pytest.mark.parametrize(("rows", "depth", "width"), [(1, 1, 1), (7, 5, 17), (50, 33, 72)])
def test_products_match_numpy_s_and_can_add_to_their_result(rows, depth, width):
    left, right, before = normal(rows, depth), normal(depth, width), normal(rows, width)
    dense, sparse = widened(before), widened(before)
    Dense(right)(widened(left), dense, dense)
    Sparse.of(left)(widened(right), sparse, add=True)
    for result in (dense, sparse):
        np.testing.assert_allclose(result[:, :width], before + left @ right, atol=1e-4)


@pytest.mark.parametrize(("shape", "dilation"), [((8, 12), 1), ((7, 9), 2), ((3, 4), 4)])
def test_winograd_s_convolution_matches_torch_s(shape, dilation):
    fields, weights = normal(*shape, 5), normal(3, 5, 3, 3)
    convolution, out = Convolution(weights, shape, dilation), zeros(*shape, 3)
    convolution(widened(fields), zeros(convolution.size, 5), zeros(convolution.size, 3), out)
    ring = F.pad(torch.tensor(fields).permute(2, 0, 1), (dilation, dilation), "circular")
    expected = F.conv2d(ring, torch.tensor(weights), padding=(dilation, 0), dilation=dilation)
    np.testing.assert_allclose(out[..., :3], expected.permute(1, 2, 0), atol=1e-4)
