"""The network's layers, with their weights laid out for the kernels."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from firstguess.forecast.compiled.sphere import Room, Steps, by_point, by_row
from firstguess.forecast.compiled.waves import Balanced, Spectral
from firstguess.forecast.network import LIMIT, Block, Network
from firstguess_kernels.backend import Array
from firstguess_kernels.forecast.pointwise import gate, normalise
from firstguess_kernels.forecast.products import product, whole, widened
from firstguess_kernels.forecast.winograd import Convolution


class Layers:
    """Within a row of the grid, a patch's points are together. So its rows are taken in turn."""

    def __init__(self, network: Network) -> None:
        self._patch, self._shape = network.shape.patch, network.grid.shape
        heard = (1 - network.is_sponge).repeat(3)[:, None, None]
        self._embed = _by_patch_row(network.embed.weight * heard)
        self.bias = cast(Tensor, network.embed.bias)  # of the first tokens
        self._balance = None
        if network.balance:
            self._balance = Balanced(network.balance, self._shape[1])
            weight = widened(network.embed_balance.weight.movedim(1, -1))
            self._embed_balance = _by_patch_row(torch.from_numpy(weight).movedim(-1, 1))
            self.bias = self.bias + cast(Tensor, network.embed_balance.bias)
            self._direct = widened(network.direct.weight.T * network.change)
        rows, columns = network.maps.shape[:2]
        self._blocks = [_Block(cast(Block, block), (rows, columns)) for block in network.blocks]
        both = torch.cat([network.head.weight.T, network.head.bias[None]])
        head = widened(both.unflatten(1, (self._patch, self._patch, -1)) * network.change)
        head = widened(head.reshape(len(head), self._patch, -1).swapaxes(0, 1))
        self._head, self._head_bias = head[:, :-1], head[:, -1]

    def take_in(
        self, room: Room, band: slice, shown: Array, advection: Array, advected: Array, place: Array
    ) -> Steps:
        """Some rows, which begin with a patch. `place` (all of it) is added to their tokens."""
        first = band.start // self._patch
        tokens = room("tokens", *place.shape)[first:]
        yield from self._embedded(shown, self._embed, tokens, place[first:])
        if self._balance:
            forcing = room("balance", *self._shape, self._balance.size)
            yield from self._balance.force(band, advection, advected, forcing[band])

    def __call__(self, room: Room, place: Array, out: Array) -> Steps:
        """Once all rows are taken in: the learned change in SI units."""
        tokens = room("tokens", *place.shape)
        if self._balance:
            balanced = room("balance", *self._shape, self._balance.size)
            yield from self._balance(room, balanced)
            yield partial(balanced.clip, np.float32(-LIMIT), np.float32(LIMIT), balanced)
            yield from self._embedded(balanced, self._embed_balance, tokens, tokens)
        for block in self._blocks:
            yield from block(room, tokens)
        for row, patches in enumerate(self._patch_rows(out)):
            yield product(tokens[: len(patches)], self._head[row], patches, self._head_bias[row])
        if self._balance:
            yield product(balanced, self._direct, out, out)

    def _patch_rows(self, fields: Array) -> list[Array]:
        """For each row in a patch, a view (token's row, token's column, point and channel)."""
        patches = by_row(fields).reshape(len(fields), self._shape[1] // self._patch, -1)
        return [patches[row :: self._patch] for row in range(min(self._patch, len(patches)))]

    def _embedded(self, fields: Array, weights: Array, tokens: Array, start: Array) -> Steps:
        for row, patches in enumerate(self._patch_rows(fields)):
            out = tokens[: len(patches)]
            yield product(patches, weights[row], out, out if row else start[: len(out)])


def _by_patch_row(weight: Tensor) -> Array:
    """A convolution's (feature, input, row, column) as (row, column and input, feature)."""
    return widened(weight.permute(2, 3, 1, 0).flatten(1, 2))


class _Block:
    def __init__(self, block: Block, shape: tuple[int, int]) -> None:
        self._count, self._inner = len(block.norm.weight), whole(block.out.in_features)
        self._norm = widened(torch.stack([*block.norm.parameters(), torch.ones(self._count)]))
        self._spectral = Spectral(block.spectral, shape, self._count) if block.spectral else None
        # The gates, and then the values, each begin on a register.
        weight = widened(block.local.weight.movedim(0, -1).unflatten(-1, (2, -1)))
        weight = np.moveaxis(weight.reshape(*weight.shape[:3], -1), -1, 0)
        self._local = Convolution(weight, shape, block.reach)
        self._local_bias = widened(block.local.bias.view(2, -1)).ravel()  # type: ignore[union-attr]
        self._out = widened(block.out.weight.T)
        self._out_bias = np.tile(widened(block.out.bias), shape[1])

    def __call__(self, room: Room, tokens: Array) -> Steps:
        (rows, columns, width), inner, size = tokens.shape, self._inner, self._local.size
        normed, flat = room("normed", *tokens.shape), by_point(tokens)
        yield partial(normalise, flat, self._norm, self._count, by_point(normed))
        if self._spectral:
            yield from self._spectral(room, normed)
        both, gated = room("both", rows, columns, 2 * inner), room("gated", len(flat), inner)
        tiles, products = room("tiles", size, width), room("products", size, 2 * inner)
        yield from self._local.steps(normed, tiles, products, both)
        yield partial(gate, by_point(both), self._local_bias, gated)
        yield product(gated, self._out, flat, flat)
        yield partial(np.add, by_row(tokens), self._out_bias, by_row(tokens))
