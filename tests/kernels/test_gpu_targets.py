"""The kernels but the local ones, compiled in one go since the compiler is slow to start."""

from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import eye_array

from firstguess_kernels.forecast.transport import advect
from firstguess_kernels.occultation import bending_angle, refractivity
from firstguess_kernels.radiance import Q_TERMS, X_TERMS, Surface, Table, transfer
from firstguess_kernels.score import sample
from firstguess_kernels.score.schedule import Schedule
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.stencil import Stencil, interpolate
from firstguess_kernels.synthesis import BLOCK, Level, Mixing, Synthesis
from firstguess_kernels.variational import BackgroundAdam, ObservationCost
from firstguess_kernels.vecchia import Sites, inverse_root
from support.backends import compiling, needs_triton

MODULES = (
    "triton_math",
    "score.triton",
    "variational.triton",
    "occultation.triton",
    "radiance.triton",
    "sparse.triton",
    "synthesis.triton",
    "vecchia.triton",
    "forecast.transport.triton",
)


@needs_triton
def test_the_kernels_compile_for_gpus_without_spills():
    with compiling(*(f"firstguess_kernels.{name}" for name in MODULES)) as device:
        members, ones = torch.eye(16, 32, device=device), torch.ones(32, device=device)
        for score, link in [("paired", "arctan"), ("softmax", "arctan"), ("softmax", "identity")]:
            sample(members, ones, ones, Schedule(2, 0.5, 0.1), 2**40, score, link)
        cell, half = ones.long(), ones / 2
        stencil = Stencil.build(cell, cell, half, cell, half, cell, half, (2, 3, 4))
        adam = BackgroundAdam(torch.ones(1, 2, 3, 4, device=device), ones[0])
        interpolate(adam.latent, stencil)
        ObservationCost(stencil, ones, ones)(adam.latent).backward()
        adam.step(adam.latent.grad, 0.1)
        pressure, z = ones.new_tensor([1e5, 5e4]), ones.new_tensor([0, 5500]).expand(32, 2)
        columns = pressure, 280 - z / 200, 0 * z, z
        bending_angle(*columns, 6.375e6 * ones, 6.371e6 * ones, ones, ones)
        refractivity(*columns, ones, ones)
        absorption, runs = ones.new_ones(1, 2, Q_TERMS, X_TERMS) / 1e5, torch.arange(2).int()
        table = Table(absorption, ones[:1], runs, 5e4 * torch.arange(3), ones[:2])
        air, surface = (columns[1].T, columns[2].T), Surface(1e5 * ones, 280 * ones, ones, half)
        for jacobian in (False, True):
            transfer(table, *air, surface, half[None], jacobian)
        advect(ones.new_ones(1, 6, 5, 69), ones.new_ones(1, 2, 5, 2), ones.new_tensor([1, -1]))
        matrix, sine = Sparse.of(eye_array(2, BLOCK)), ones.new_ones(BLOCK)
        whole = Synthesis([Level(Mixing(members, members, 0), sine, matrix, False)])
        deviation = [ones.new_ones(1, 16, BLOCK)]
        whole.covariance(whole.forward([cell[None, :16]], deviation), deviation)
        turning = replace(matrix, slopes=torch.ones(2, 2))
        turning.spread(ones.new_ones(BLOCK, 48), ones.new_ones(2, 48), winds=16, add=True)
        shapes = ((3,), (2, 4), (), (1, 2, 2), (), (), (2, 2), (3,), (4,))
        sites = Sites._make(np.ones((1, *shape)) for shape in shapes)
        sets = Sparse.of(eye_array(1)).to(ones.device)
        inverse_root(sites._replace(kind=np.zeros(1, int)), sets).gram(ones[:1])
