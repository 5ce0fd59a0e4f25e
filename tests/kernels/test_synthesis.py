import pytest
import torch

from firstguess_kernels.synthesis import ALIGN, Mixing, Rows, Synthesis
from support.backends import ALL, running

NODES, PLACES, MODES = 45, 21, 13


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize(("scalars", "winds"), [(3 * ALIGN, ALIGN), (ALIGN, 0), (0, 0)])
def test_against_the_dense_matrix(backend, scalars, winds):
    torch.manual_seed(0)
    width, pattern = 4 * ALIGN, torch.rand(PLACES, NODES) < 0.2
    kernel, sine = torch.randn(3, PLACES, NODES) * pattern, torch.randn(NODES)
    shape = (2, MODES, scalars + 2 * winds)
    plain, turning = torch.randn(shape) * (torch.rand(shape) < 0.05)
    value, east, north = (plain + sine[:, None, None] * turning).split([scalars, winds, winds], 2)
    dense = torch.zeros(PLACES, width, NODES, MODES)
    dense[:, :scalars] = torch.einsum("pn,nmc->pcnm", kernel[0], value)
    dense[:, width - winds :] = torch.einsum(
        "apn,anmc->pcnm", kernel[1:], torch.stack([east, north])
    )
    dense = dense.view(PLACES * width, -1)
    starts = torch.cat([torch.zeros(1), pattern.sum(1).cumsum(0)]).int()
    rows = Rows(starts, pattern.nonzero()[:, 1].int(), kernel[:, pattern])
    noise, deviation = torch.randn(2, NODES, MODES)
    dual = torch.randn(PLACES, width)

    with running(backend) as device:
        mixing = Mixing(plain.to(device), turning.to(device), scalars, winds)
        band = Synthesis(mixing, rows.to(device), sine.to(device))
        errors, back = torch.ones(3, PLACES, width, device=device), noise.to(device, copy=True)
        band.add(back, errors[0])
        band.add(back, errors[1], deviation.to(device))
        band.add_covariance(dual.to(device), errors[2], deviation.to(device))
        band.adjoint(dual.to(device), back)
    adjoint = (dense.T @ dual.flatten()).view(NODES, MODES)
    torch.testing.assert_close(back.cpu(), adjoint, atol=1e-4, rtol=1e-4)
    controls = torch.stack([noise, noise * deviation, adjoint * deviation**2]).flatten(1)
    torch.testing.assert_close(
        errors.flatten(1).cpu(), 1 + controls @ dense.T, atol=1e-3, rtol=1e-3
    )
    with pytest.raises(ValueError, match="noise of the shape"):
        band.add(back[1:], errors[0])
