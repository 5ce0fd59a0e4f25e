import numpy as np
import pytest
import torch
from torch.nn import functional as F

from firstguess_kernels.forecast.products import Sparse, product, transposed, widened, zeros
from firstguess_kernels.forecast.transport import advect, reference
from firstguess_kernels.forecast.winograd import Convolution
from support.backends import ALL, FAST, running, threads


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


@pytest.mark.parametrize(
    ("rows", "depth", "width"), [(1, 1, 1), (7, 5, 17), (50, 33, 72), (9, 3, 200)]
)
def test_products_match_numpy_s_and_can_add_to_their_result(rows, depth, width):
    left, right, before = normal(rows, depth), normal(depth, width), normal(rows, width)
    dense, sparse = widened(before), widened(before)
    product(widened(left), widened(right), dense, dense)()
    Sparse.of(left).times(widened(right), sparse, sparse)()
    for result in (dense, sparse):
        np.testing.assert_allclose(result[:, :width], before + left @ right, atol=1e-4)


@pytest.mark.parametrize(("shape", "dilation"), [((8, 12), 1), ((7, 9), 2), ((3, 4), 4)])
def test_winograd_s_convolution_matches_torch_s(shape, dilation):
    fields, weights = normal(*shape, 5), normal(3, 5, 3, 3)
    convolution, out = Convolution(weights, shape, dilation), zeros(*shape, 3)
    rooms = zeros(convolution.size, 5), zeros(convolution.size, 3)
    for step in convolution.steps(widened(fields), *rooms, out):
        step()
    ring = F.pad(torch.tensor(fields).permute(2, 0, 1), (dilation, dilation), "circular")
    expected = F.conv2d(ring, torch.tensor(weights), padding=(dilation, 0), dilation=dilation)
    np.testing.assert_allclose(out[..., :3], expected.permute(1, 2, 0), atol=1e-4)


def test_a_product_takes_views_and_refuses_what_does_not_fit():
    left, right, out = normal(6, 5, 7), widened(normal(4, 3)), zeros(5, 6, 3)
    product(left[::2], right, out.swapaxes(0, 1)[::2], right[0])()
    expected = left[::2, :, :4] @ right + right[0]
    np.testing.assert_allclose(out[:, ::2].swapaxes(0, 1), expected, atol=1e-5)
    assert not out[:, 1::2].any()
    for wrong in (left[0, :, :3], left[0, :4], left[0, :, ::2], left[0].astype(float)):
        with pytest.raises(ValueError, match="does not fit"):
            product(wrong, right, out[:, 0])


@pytest.mark.parametrize("shape", [(1, 1), (16, 32), (69, 40), (40, 69)])
def test_a_transposition_touches_nothing_beyond_its_edges(shape):
    source, out = normal(*shape), np.zeros((shape[1] + 1, shape[0] + 3), np.float32)
    transposed(source, out[:-1, :-3])
    np.testing.assert_array_equal(out, np.pad(source.T, ((0, 1), (0, 3))))


def latitudes(rows):
    return torch.linspace(np.pi / 2, -np.pi / 2, rows)


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("shape", [(2, 5, 9, 3), (1, 7, 18, 37)])
def test_the_advected_fields_match_the_reference(backend, shape):
    batch, rows, columns, channels = shape
    padded = torch.tensor(normal(batch, rows + 4, columns, channels))
    shift = 0.4 * torch.tensor(normal(batch, rows, columns, 2))
    shift[0, 1, 2], shift[0, 2, 3] = 0, torch.nan
    with threads(3), running(backend) as device:
        moved = advect(*(x.to(device) for x in (padded, shift, latitudes(rows)))).cpu()
    expected = reference.advect(padded.double(), shift.double(), latitudes(rows).double())
    torch.testing.assert_close(moved, expected.float(), atol=3e-5, rtol=0, equal_nan=True)


@pytest.mark.parametrize("backend", ALL)
def test_a_wind_along_the_parallels_brings_the_western_neighbour(backend):
    padded, lat = torch.tensor(normal(1, 7, 12, 2)), torch.tensor([0.1, 0, -0.1])
    shift = torch.zeros(1, 3, 12, 2)
    shift[..., 0] = np.tan(np.pi / 6)
    with running(backend) as device:
        moved = advect(*(x.to(device) for x in (padded, shift, lat))).cpu()
    torch.testing.assert_close(moved[0, 1], padded[0, 3].roll(1, 0), atol=1e-5, rtol=0)


@pytest.mark.parametrize("backend", FAST)
def test_gradients_pass_through_the_step_on_every_backend(backend):
    given = normal(1, 7, 6, 2), 0.2 * normal(1, 3, 6, 2)
    with running(backend) as device:
        padded, shift = (torch.tensor(x, device=device, requires_grad=True) for x in given)
        advect(padded, shift, latitudes(3).to(device)).sum().backward()
    assert abs(padded.grad.sum() - 36) < 1e-4  # Each point's weights sum to one.
    assert shift.grad.any()
