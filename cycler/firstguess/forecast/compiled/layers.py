"""The network's layers and its balance, with their weights laid out for the kernels."""

from __future__ import annotations

from typing import cast

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from firstguess.forecast.afno import SpectralMixer
from firstguess.forecast.balance import Balance
from firstguess.forecast.compiled.sphere import Room
from firstguess.forecast.network import LIMIT, Block, Network
from firstguess_kernels.backend import Array
from firstguess_kernels.forecast.pointwise import gate, normalise
from firstguess_kernels.forecast.products import Dense, Sparse, whole, widened
from firstguess_kernels.forecast.winograd import Convolution


class Layers:
    """Their input is `shown`: (point, feature), with the points of each patch together."""

    def __init__(self, network: Network, room: Room) -> None:
        patch, (rows, columns) = network.shape.patch, network.grid.shape
        self._room, self._tokens = room, tuple(network.maps.shape[:2])
        slots = np.arange(np.prod(self._tokens) * patch**2).reshape(*self._tokens, patch, patch)
        self.slot = np.ascontiguousarray(slots.swapaxes(1, 2).reshape(-1, columns)[:rows])
        points = np.arange(self.slot.size + 1, dtype=np.int32)
        order = self.slot.ravel().astype(np.int32)
        self._to_grid = Sparse(points, order, np.ones(order.size, np.float32), slots.size)

        def by_point(weight: Tensor) -> Tensor:  # (token feature, point in the patch, input)
            return weight.flatten(2).mT

        embed = by_point(network.embed.weight).unflatten(2, (3, -1)) * (1 - network.is_sponge)
        parts = [widened(embed).reshape(*embed.shape[:2], -1)]
        self._balance, self.bias = None, widened(network.embed.bias)  # of the first tokens
        if network.balance:
            self._balance = _Balance(network.balance, room)
            parts.insert(0, widened(by_point(network.embed_balance.weight)))
            self.bias += widened(network.embed_balance.bias)
            self._direct = Dense(network.direct.weight.T * network.change)
        weights = np.concatenate(parts, 2)
        self._shown = (slots.size, weights.shape[2])
        self._embed = Dense(weights.reshape(len(weights), -1).T)
        self._blocks = [_Block(cast(Block, b), self._tokens, room) for b in network.blocks]
        weight, bias = (
            widened(part.unflatten(-1, (patch**2, -1)) * network.change).reshape(len(part), -1)
            for part in (network.head.weight.T, network.head.bias[None])
        )
        self._head = Dense(weight, bias[0])

    def shown(self) -> Array:
        return self._room("shown", *self._shown)

    def __call__(self, advection: Array, carried: Array, place: Array, out: Array) -> None:
        """The learned change in SI units, into `out`. `place` is added to the first tokens."""
        shown, tokens = self.shown(), self._room("tokens", *place.shape)
        if self._balance:
            balanced = self._balance(advection, carried).clip(-LIMIT, LIMIT)
            shown[self.slot, : balanced.shape[2]] = balanced
        self._embed(shown.reshape(*self._tokens, -1), tokens, place)
        for block in self._blocks:
            block(tokens)
        patches = self._head(tokens, self._room("patches", len(shown), out.shape[2]))
        if self._balance:
            self._direct(shown, patches, patches)
        self._to_grid(patches, out)


class _Block:
    def __init__(self, block: Block, shape: tuple[int, ...], room: Room) -> None:
        self._room, self._inner = room, whole(block.out.in_features)
        self._norm = block.norm.weight.numpy(), block.norm.bias.numpy()
        self._spectral = _Spectral(block.spectral, room) if block.spectral else None
        # The gates, and then the values, each begin on a register.
        weight = widened(block.local.weight.movedim(0, -1).unflatten(-1, (2, -1)))
        weight = np.moveaxis(weight.reshape(*weight.shape[:3], -1), -1, 0)
        self._local = Convolution(weight, (shape[0], shape[1]), block.reach)
        self._local_bias = widened(block.local.bias.view(2, -1)).ravel()  # type: ignore[union-attr]
        self._out, self._out_bias = Dense(block.out.weight.T), widened(block.out.bias)

    def __call__(self, tokens: Array) -> None:
        room, inner, size = self._room, self._inner, self._local.size
        rows, columns, width = tokens.shape
        normed = room("normed", *tokens.shape)
        normalise(tokens.reshape(-1, width), *self._norm, normed.reshape(-1, width))
        if self._spectral:
            count = len(self._norm[0])
            normed[..., count // 2 : count] += self._spectral(normed[..., count // 2 : count])
        both, gated = room("both", rows, columns, 2 * inner), room("gated", rows, columns, inner)
        self._local(normed, room("tiles", size, width), room("products", size, 2 * inner), both)
        gate(both.reshape(-1, 2 * inner), self._local_bias, gated.reshape(-1, inner))
        self._out(gated, tokens, tokens)
        tokens += self._out_bias


class _Spectral:
    def __init__(self, mixer: SpectralMixer, room: Room) -> None:
        self._room, self._kept, self._shrink = room, mixer.zonal_modes, np.float32(mixer.shrink)
        self._steps = [
            Dense(torch.block_diag(*matrix), offset.flatten()) for matrix, offset in mixer.steps()
        ]

    def __call__(self, tokens: Array) -> Array:
        modes = fft.fft(
            fft.rfft(tokens, axis=1, norm="ortho")[:, : self._kept], axis=0, norm="ortho"
        )
        parts = np.ascontiguousarray(modes).view(np.float32)
        first, second = self._steps
        hidden = np.maximum(first(parts, self._room("hidden", *parts.shape)), 0)
        parts = second(hidden, self._room("modes", *parts.shape))[..., : parts.shape[2]]
        modes = (parts - parts.clip(-self._shrink, self._shrink)).view(np.complex64)
        rows = fft.ifft(modes, axis=0, norm="ortho")
        return np.asarray(fft.irfft(rows, tokens.shape[1], axis=1, norm="ortho"))


class _Balance:
    def __init__(self, balance: Balance, room: Room) -> None:
        self._room, self._modes = room, balance.size // 3
        self._project, self._northward = Dense(balance.project), Dense(balance.northward)
        self._sin, self._beta = balance.sin.numpy()[:, 0], balance.beta.numpy()[:, 0]
        self._analysis, self._synthesis = balance.analysis.numpy(), balance.synthesis.numpy()
        self._inverse = balance.inverse.numpy()[:, 0].repeat(2, 1)

    def __call__(self, advection: Array, carried: Array) -> Array:
        (rows, columns, _), modes = carried.shape, self._modes
        forcing = self._project(advection, self._room("forcing", rows, columns, 3 * modes))
        forcing = np.moveaxis(forcing, 2, 0)[: 3 * modes].copy()
        northward = self._northward(carried, self._room("northward", rows, columns, modes))
        forcing[2 * modes :] *= self._sin
        forcing[2 * modes :] -= self._beta * np.moveaxis(northward, 2, 0)[:modes]
        waves = fft.rfft(forcing)[..., : len(self._analysis)].reshape(3, modes, rows, -1)
        waves[1] *= -1j
        parts = waves.transpose(3, 0, 2, 1).copy().view(np.float32).reshape(-1, 3 * rows, 2 * modes)
        parts = self._synthesis @ (self._analysis @ parts * self._inverse)
        waves = parts.view(np.complex64).reshape(-1, 3, rows, modes).transpose(1, 3, 2, 0)
        waves[1] *= 1j
        return np.asarray(fft.irfft(waves, columns)).reshape(-1, rows, columns).transpose(1, 2, 0)
