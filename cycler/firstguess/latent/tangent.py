"""Observations as linear functions of the state, which is how the variational methods take them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from firstguess.core.sparse import bilinear, row_products
from firstguess.core.state import State
from firstguess.latent.gridding import Pointwise
from firstguess.observing.in_situ import InSitu
from firstguess.observing.instrument import Operator
from firstguess.observing.observed import Observed
from firstguess_kernels.sparse import Sparse
from firstguess_obsproc.channels import Channels

Cost = Callable[[Tensor], Tensor]  # the observation term (member,) of decoded states


def linearised(observed: Observed, mean: State, channels: Channels) -> Pointwise | Columnwise:
    """About a background, for states that have its channels in the order of `channels`.

    The fused kernels are faster, but serve only where each observation sees one channel.
    """
    operator = observed.operator
    if isinstance(operator, InSitu) or not isinstance(operator, Operator):
        return Pointwise.of(observed, mean, channels)
    jacobian = operator.jacobian(mean.values)[:, [mean.channels.index(c) for c in channels]]
    corners = bilinear(mean.grid, observed.lat.cpu().numpy(), observed.lon.cpu().numpy())
    departure = observed.value - operator(mean.values)[0]
    return Columnwise(Sparse.of(row_products(corners, jacobian)), departure, observed.error)


@dataclass(frozen=True)
class Columnwise:
    """The tangent linear of operators that see whole columns. It is used like `Pointwise`."""

    matrix: Sparse  # (observation, grid point × channel)
    departure: Tensor  # (observation,), from the background
    error: Tensor

    def at(self, values: Tensor) -> Tensor:
        columns = values.flatten(2).permute(2, 1, 0).flatten(0, 1)
        product: Tensor = _Product.apply(columns, self.matrix)  # type: ignore[no-untyped-call]
        return product.T

    def cost(self, value: Tensor) -> Cost:
        return lambda values: ((self.at(values) - value) / self.error).square().sum(1) / 2


class _Product(torch.autograd.Function):
    """Its derivative is the transpose's product, which also sums in a fixed order."""

    @staticmethod
    def forward(ctx: Any, dense: Tensor, matrix: Sparse) -> Any:
        ctx.matrix = matrix
        return matrix @ dense.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return ctx.matrix.T @ gradient, None
