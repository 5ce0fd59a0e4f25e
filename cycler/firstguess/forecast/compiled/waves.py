"""The network's parts that work on waves. So few are kept that matrices beat fast transforms."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
import torch

from firstguess.forecast.afno import SpectralMixer
from firstguess.forecast.balance import Balance
from firstguess.forecast.compiled.sphere import Room, Steps
from firstguess_kernels.backend import Array
from firstguess_kernels.forecast.products import product, whole, widened
from firstguess_kernels.lanes import LANES


def _zonal_waves(columns: int, kept: int, norm: Literal["ortho"] | None) -> tuple[Array, Array]:
    """To waves and back, with each one's real and imaginary part in turn."""
    waves = np.fft.rfft(np.eye(columns), norm=norm)[:, :kept].copy()
    units = np.eye(2 * waves.shape[1]).view(complex)
    there, back = waves.view(float), np.fft.irfft(units, columns, norm=norm)
    return there.T.astype(np.float32, "C"), back.T.astype(np.float32, "C")


class Spectral:
    """Adds to the second half of the features. It takes the whole registers that hold them."""

    def __init__(self, mixer: SpectralMixer, shape: tuple[int, int], count: int) -> None:
        (rows, columns), first = shape, count // 2 // LANES * LANES
        self._features, self._shrink = slice(first, whole(count)), np.float32(mixer.shrink)
        self._there, self._back = _zonal_waves(columns, mixer.zonal_modes or columns, "ortho")
        fourier = np.fft.fft(np.eye(rows), norm="ortho")
        # From (part, row) to (wave, part).
        across = np.stack(
            [np.c_[fourier.real, -fourier.imag], np.c_[fourier.imag, fourier.real]], 1
        )
        self._across = across.reshape(2 * rows, -1).astype(np.float32)
        self._undone = self._across.T.copy()
        width, self._layers = whole(count) - first, []
        place = [k - first + part for k in range(count // 2, count) for part in (0, width)]
        for matrix, offset in mixer.steps():
            weights, bias = np.zeros((2 * width, 2 * width)), np.zeros(2 * width)
            weights[np.ix_(place, place)], bias[place] = torch.block_diag(*matrix), offset.flatten()
            self._layers.append((widened(weights), widened(bias)))

    def __call__(self, room: Room, tokens: Array) -> Steps:
        features, kept = tokens[..., self._features], len(self._there) // 2
        rows, _, width = features.shape
        zonal, modes, hidden = (room(name, kept, 2 * rows, width) for name in ("a", "b", "c"))
        by_row = zonal.reshape(2 * kept, rows, width).swapaxes(0, 1)
        parts, inner = (x.reshape(-1, 2 * width) for x in (modes, hidden))
        (first, offset), (second, shift) = self._layers
        yield product(self._there, features, by_row)
        yield product(self._across, zonal, modes)
        yield product(parts, first, inner, offset)
        yield partial(np.maximum, inner, np.float32(0), out=inner)
        yield product(inner, second, parts, shift)
        yield partial(parts.clip, -self._shrink, self._shrink, inner)
        yield partial(np.subtract, parts, inner, parts)
        yield product(self._undone, modes, zonal)
        yield product(self._back, by_row, features, features)


class Balanced:
    def __init__(self, balance: Balance, columns: int) -> None:
        self.size, modes = balance.size, balance.size // 3
        # Each row has its own weights, which take in the Coriolis parameter and its gradient.
        project = balance.project.repeat(len(balance.sin), 1, 1)
        northward = torch.zeros_like(project)
        project[..., 2 * modes :] *= balance.sin
        northward[..., 2 * modes :] = -balance.beta * balance.northward
        self._project, self._northward = widened(project), widened(northward)
        self._there, self._back = _zonal_waves(columns, len(balance.analysis), None)
        self._analysis, self._synthesis = balance.analysis.numpy(), balance.synthesis.numpy()
        self._inverse = np.tile(balance.inverse.numpy()[:, 0], 2)

    def force(self, band: slice, advection: Array, advected: Array, out: Array) -> Steps:
        """All three arrays are of these rows."""
        yield product(advection, self._project[band], out)
        yield product(advected, self._northward[band], out, out)

    def __call__(self, room: Room, forcing: Array) -> Steps:
        """Its answer takes the place of the forcing."""
        waves = room("waves", len(forcing), len(self._there), self.size)
        yield product(self._there, forcing, waves)
        yield partial(self._solve, waves[..., : self.size])
        yield product(self._back, waves, forcing)

    def _solve(self, waves: Array) -> None:
        rows, kept = len(waves), len(self._analysis)
        # (wave, field, row, real or imaginary, mode)
        given = waves.reshape(rows, kept, 2, 3, -1).transpose(1, 3, 0, 2, 4)
        parts = given.copy()
        parts[:, 1, :, 0], parts[:, 1, :, 1] = given[:, 1, :, 1], -given[:, 1, :, 0]  # v over i
        stream = self._analysis @ parts.reshape(kept, 3 * rows, -1) * self._inverse
        parts = (self._synthesis @ stream).reshape(given.shape)
        given[:, ::2] = parts[:, ::2]
        given[:, 1, :, 0], given[:, 1, :, 1] = -parts[:, 1, :, 1], parts[:, 1, :, 0]
