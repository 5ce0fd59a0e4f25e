"""The variational terms against autograd and torch's optimiser."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch
from harness import DEVICE, Figure, Row, Speed, Work, scaling, timed
from torch import Tensor

from firstguess_kernels.stencil import Stencil
from firstguess_kernels.variational import BackgroundAdam, ObservationCost

CHANNELS, HEIGHT, WIDTH = 69, 181, 360
OBSERVATIONS = 1_000_000


def problem(count: int) -> tuple[Tensor, Stencil, Tensor, Tensor]:
    """A state, and observations scattered evenly through it, each between two channels."""
    torch.manual_seed(0)
    shape = (CHANNELS, HEIGHT, WIDTH)
    cells = torch.tensor([[CHANNELS - 1], [HEIGHT - 1], [WIDTH]])
    points = (torch.rand(3, count, dtype=torch.float64) * cells).to(DEVICE)
    (channel, row, column), (up, down, right) = points.long(), points.frac()
    stencil = Stencil.build(channel, channel + 1, up, row, down, column, right, shape)
    state = torch.randn(1, *shape, device=DEVICE, requires_grad=True)
    return state, stencil, torch.randn(count, device=DEVICE), 1 + torch.rand(count, device=DEVICE)


def fused(state: Tensor, stencil: Stencil, value: Tensor, error: Tensor) -> Work:
    term = ObservationCost(stencil, value, error)
    return lambda: torch.autograd.grad(term(state), state)


def cost() -> Iterator[Speed | Figure]:
    state, stencil, value, error = problem(OBSERVATIONS)
    # The baseline gets its indices and weights ready made, and in the same cache-friendly order.
    index, weight = stencil.corners()
    ordered, inverse = value[stencil.order], 1 / error[stencil.order]

    def misfit(corners: Tensor) -> Tensor:
        return (((corners * weight).sum(0) - ordered) * inverse).square().sum() / 2

    def autograd(term) -> tuple[Tensor, ...]:
        return torch.autograd.grad(term(state.flatten()), state)

    terms = {
        "indexing": lambda x: misfit(x[index]),
        "index_select": lambda x: misfit(x.index_select(0, index.flatten()).view_as(index)),
        "torch.compile": torch.compile(lambda x: misfit(x[index])),
    }
    work = fused(state, stencil, value, error)
    seconds = timed(work)
    for name, term in terms.items():
        torch.testing.assert_close(work(), autograd(term), atol=1e-4, rtol=1e-4)
        yield Speed(
            f"cost and gradient, {OBSERVATIONS:,} observations",
            seconds,
            name,
            timed(partial(autograd, term)),
            target=1 if name == "torch.compile" else 5,
            # The stencil and the sensitivity twice, values and errors; state and gradient.
            bytes_moved=(2 * 24 + 16) * OBSERVATIONS + 2 * state.nbytes,
            operations=50 * OBSERVATIONS,
        )
    case = f"cost and gradient, {OBSERVATIONS:,} observations"
    yield scaling(case, lambda size: fused(*problem(size * OBSERVATIONS)))


def adam() -> Iterator[Speed | Figure]:
    latent = (34, 32, 64)  # a state of 128 x 256 in patches of 4 x 4

    def prepare(members: int) -> tuple[Tensor, Tensor, Tensor]:
        background, gradient = torch.randn(2, members, *latent, device=DEVICE)
        return background, 1 + torch.rand(latent, device=DEVICE), gradient

    def fused_step(background: Tensor, precision: Tensor, gradient: Tensor) -> Work:
        return partial(BackgroundAdam(background, precision).step, gradient, 0.1)

    background, precision, gradient = prepare(64)
    z = background.clone()
    optimiser = torch.optim.Adam([z], lr=0.1, fused=True)

    def torch_step() -> Tensor:
        increment = z - background
        pull = precision * increment
        z.grad = gradient + pull
        optimiser.step()
        return (pull * increment).flatten(1).sum(1) / 2

    first, second = torch.zeros(2, *z.shape, device=DEVICE)

    @torch.compile
    def compiled_step() -> Tensor:
        """Adam written out, without its correction of the first steps."""
        increment = z - background
        total = gradient + precision * increment
        first.lerp_(total, 0.1)
        second.lerp_(total.square(), 0.001)
        z.sub_(0.1 * first / (second.sqrt() + 1e-8))
        return (precision * increment.square()).flatten(1).sum(1) / 2

    case = f"background term and Adam, 64 x {precision.numel():,}"
    seconds = timed(fused_step(background, precision, gradient))
    work = {"bytes_moved": 8 * background.nbytes, "operations": 17 * background.numel()}
    for name, step in (("torch's Adam", torch_step), ("torch.compile", compiled_step)):
        yield Speed(case, seconds, name, timed(step), **work)
    yield scaling(case, lambda size: fused_step(*prepare(64 * size)))


ROWS: dict[str, Row] = {"cost": cost, "adam": adam}
