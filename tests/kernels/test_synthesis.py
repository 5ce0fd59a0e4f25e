from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.sparse import random_array

from firstguess_kernels.lanes import LANES
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.synthesis import BLOCK, Level, Mixing, Synthesis
from support.backends import ALL, running

PLACES, MODES = 21, 19


def level_of(blocks, rows, width, winds, inner):
    """A random level, and its dense matrices: mixing (node, mode, column), values and slopes."""
    pattern = random_array((rows, blocks * BLOCK), density=0.1, rng=blocks).tocsr()
    onward = replace(Sparse.of(pattern), slopes=torch.randn(pattern.nnz, 2))
    slopes = pattern.astype(complex)
    slopes.data = torch.view_as_complex(onward.slopes).numpy()
    plain, turning = torch.randn(2, MODES, width) * (torch.rand(2, MODES, width) < 0.05)
    sine = torch.randn(blocks * BLOCK)
    dense = (plain + sine[:, None, None] * turning).numpy(), pattern.toarray(), slopes.toarray()
    return Level(Mixing(plain, turning, winds), sine, onward, inner), dense


def moved(level, device):
    mixing = replace(level.mixing, plain=level.mixing.plain.to(device))
    mixing = replace(mixing, turning=mixing.turning.to(device))
    return replace(level, mixing=mixing, sine=level.sine.to(device))


def dense_forward(matrices, noise, winds):
    coarse, fine, narrow = (
        np.einsum("nm,nmc->nc", own.mT.flatten(0, 1), mixing)
        for (mixing, _, _), own in zip(matrices, noise, strict=True)
    )
    fine += matrices[0][1] @ coarse
    scalars, real, imaginary = np.split(fine, fine.shape[1] - winds * np.array([2, 1]), 1)
    wind = matrices[1][2] @ (real + 1j * imaginary)
    errors = np.c_[matrices[1][1] @ scalars, wind.real, wind.imag]
    errors[:, :LANES] += matrices[2][1] @ narrow
    return torch.tensor(errors).float()


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize(("scalars", "winds"), [(3, 1), (4, 1), (1, 2), (6, 0)])
def test_against_the_dense_matrices(backend, scalars, winds):
    torch.manual_seed(0)
    width, winds = (scalars + 2 * winds) * LANES, winds * LANES
    levels, matrices = zip(
        level_of(1, 2 * BLOCK, width, winds, True),
        level_of(2, PLACES, width, winds, False),
        level_of(1, PLACES, LANES, 0, False),
        strict=True,
    )
    noise, deviation = ([torch.randn(level.shape) for level in levels] for _ in range(2))
    packed = (np.packbits(own.numpy() > 0, 2, "little") for own in noise)
    bits, dual = (
        [torch.tensor(own.view(np.int64)[..., 0]) for own in packed],
        torch.randn(PLACES, width),
    )

    with running(backend) as device:
        whole = Synthesis([moved(level, device) for level in levels])
        given, signs, sizes = ([x.to(device) for x in own] for own in (noise, bits, deviation))
        found = [whole.forward(own, sizes).to("cpu", copy=True) for own in (given, signs)]
        back = [own.cpu() for own in whole.adjoint(dual.to(device), sizes)]
        found.append(whole.covariance(dual.to(device, copy=True), sizes).cpu())
    for errors, control in zip(found, (noise, map(torch.sign, noise), back), strict=True):
        exact = dense_forward(matrices, map(torch.mul, control, deviation), winds)
        torch.testing.assert_close(errors, exact, atol=1e-5 * exact.abs().max(), rtol=0)
    products = sum((a * b).sum() for a, b in zip(noise, back, strict=True))
    torch.testing.assert_close(products, (found[0] * dual).sum(), rtol=1e-3, atol=0)
    with pytest.raises(ValueError, match="noise of the shape"):
        whole.forward(given[1:] + given[:1], sizes)
