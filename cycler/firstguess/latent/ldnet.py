"""A latent dynamics network (Regazzoni et al. 2024) with LD-EnSF's observation encoder.

A small state s starts at zero one step before a run, and moves by s += Δt F(s, u), where u holds
the run's parameters. The fields at any point ξ are R(s, ξ).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from firstguess.config.training import LdnetSettings
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

_TRAINED_WAVES = 64  # in the trainable Fourier encoding that feeds a tower's residual blocks

Memory = tuple[Tensor, Tensor]  # the LSTM's output and cell, each (1, feature)


class Dynamics(nn.Module):
    """Before training, s holds a copy of u and the time, so no two states of any runs are alike."""

    linear: Tensor  # keeps s and u, and copies u into s
    clock: Tensor  # adds Δt to the time in s

    def __init__(self, shape: LdnetSettings, parameters: int, steps: int) -> None:
        super().__init__()
        self.size, self.dt = shape.latent, 2 / steps
        self.first = nn.Linear(shape.latent + parameters, shape.width // 2)
        self.second = nn.Linear(shape.width // 2, shape.width // 2)
        self.last = nn.Linear(shape.width // 2, shape.latent)
        nn.init.zeros_(self.last.weight[: parameters + 1])
        nn.init.zeros_(self.last.bias)
        copied, linear = torch.arange(parameters), torch.eye(shape.latent + parameters)
        linear[copied, copied], linear[shape.latent + copied, copied] = 0, 1
        self.register_buffer("linear", linear, persistent=False)
        clock = self.dt * torch.eye(len(linear))[parameters]
        self.register_buffer("clock", clock, persistent=False)

    def forward(self, joint: Tensor) -> Tensor:
        """One step of (run, s and u)."""
        slope = self.last(torch.tanh(self.second(torch.tanh(self.first(joint)))))
        moved = torch.addmm(self.clock, joint, self.linear)
        moved[:, : self.size].add_(slope, alpha=self.dt)
        return moved

    def before(self, parameters: Tensor) -> Tensor:
        """The state (run, s and u) one step before a run starts."""
        return F.pad(parameters, (self.size, 0))

    def run(self, parameters: Tensor, steps: int) -> Tensor:
        """(run, step, s and u), from step 0."""
        states = [self.before(parameters)]
        for _ in range(steps):
            states.append(self(states[-1]))
        return torch.stack(states[1:], 1)


class Tower(nn.Module):
    """A linear map of residual features and of a wide Fourier encoding.

    Gradient descent trains only the residual part. Least squares then fits the map of both.
    """

    frequency: Tensor  # (input, wave)
    phase: Tensor
    wide: Tensor  # (wave, output)

    def __init__(self, highest: Tensor, waves: int, shape: LdnetSettings, outputs: int) -> None:
        """`highest` is the top angular frequency along each input."""
        super().__init__()
        self.register_buffer("frequency", _frequencies(highest, waves))
        self.register_buffer("phase", 2 * math.pi * torch.rand(waves))
        self.register_buffer("wide", torch.zeros(waves, outputs))
        self.trained = nn.Parameter(_frequencies(highest / 2, _TRAINED_WAVES))
        self.embed = nn.Linear(2 * _TRAINED_WAVES + len(highest), shape.width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(shape.width, shape.width), nn.GELU())
            for _ in range(shape.depth)
        )
        self.head = nn.Linear(shape.width, outputs)

    def residual(self, x: Tensor) -> Tensor:
        angle = x @ self.trained
        features: Tensor = self.embed(torch.cat([x, angle.cos(), angle.sin()], -1))
        for block in self.blocks:
            features = features + block(features)
        return features

    def fourier(self, x: Tensor) -> Tensor:
        return (x @ self.frequency).add_(self.phase).sin_()

    def draft(self, x: Tensor) -> Tensor:
        output: Tensor = self.head(self.residual(x))
        return output

    def forward(self, x: Tensor) -> Tensor:
        return self.draft(x) + self.fourier(x) @ self.wide


def _frequencies(highest: Tensor, count: int) -> Tensor:
    """Frequencies (input, wave), spread evenly because a random draw leaves gaps."""
    sobol = torch.quasirandom.SobolEngine(len(highest), True, int(torch.randint(2**31, ())))
    even: Tensor = 2 * sobol.draw(count).T - 1
    return highest[:, None] * even


class Encoder(nn.Module):
    """From the history of one network's observations to the latent state and the parameters."""

    def __init__(self, observations: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.embed = nn.Linear(observations, hidden)
        self.lstm = nn.LSTM(hidden, hidden, batch_first=True)
        self.inner, self.head = nn.Linear(hidden, hidden), nn.Linear(hidden, outputs)

    def forward(self, seen: Tensor) -> Tensor:
        """`seen` is (run, step, observation)."""
        return self._read(self.lstm(F.gelu(self.embed(seen)))[0])

    def step(self, seen: Tensor, memory: Memory | None) -> tuple[Tensor, Memory]:
        """One step of one run. Calling the whole LSTM layer would have ten times the overhead."""
        embedded = F.gelu(self.embed(seen))[None]
        weights: list[Any] = self.lstm.all_weights[0]
        output, cell = torch.lstm_cell(embedded, memory or 2 * (0 * embedded,), *weights)
        return self._read(output)[0], (output, cell)

    def _read(self, features: Tensor) -> Tensor:
        latent: Tensor = self.head(features + F.gelu(self.inner(features)))
        return latent


class Ldnet(nn.Module):
    """R(s, ξ) is a sum of modes: one tower gives their amplitudes, and another their shapes.

    So a state costs one pass, whatever the number of points. Fields are in standard units.
    """

    mean: Tensor  # (channel,)
    deviation: Tensor
    network: Tensor  # (observation,): places in the flattened (channel, lat, lon) state
    units: Tensor | None  # (2, observation): deviations and means, if an operator replaces those
    noise: Tensor  # (step, s and u): the encoder's error on held-out runs
    misfit: Tensor | None  # (step, mode): the amplitudes' error on held-out runs, once measured
    # (state value, parameter) and (parameter,): u of a first state. Empty where u is given.
    components: Tensor
    centre: Tensor

    def __init__(
        self, grid: Grid, channels: Channels, shape: LdnetSettings, observations: int, values: int
    ) -> None:
        super().__init__()
        if shape.latent <= shape.parameters:
            raise InputError(f"ldnet.latent must be above the {shape.parameters} parameters")
        self.grid, self.channels, self.shape = grid, channels, shape
        joint, count = shape.latent + shape.parameters, len(channels)
        self.dynamics = Dynamics(shape, shape.parameters, shape.steps)
        highest = torch.zeros(shape.latent)
        highest[: shape.parameters] = math.pi * shape.parameter_waves
        highest[shape.parameters] = math.pi * shape.time_waves
        self.amplitudes = Tower(highest, shape.state_features, shape, shape.modes)
        across = math.pi * shape.space_waves * torch.tensor([grid.lat.size / grid.lon.size, 1])
        self.shapes = Tower(across, shape.space_features, shape, count * shape.modes)
        self.encoder = Encoder(observations, shape.memory, joint)
        self.register_buffer("mean", torch.zeros(count))
        self.register_buffer("deviation", torch.ones(count))
        self.register_buffer("network", torch.zeros(observations, dtype=torch.int64))
        self.register_buffer("noise", torch.ones(shape.steps, joint))
        self.register_buffer("units", None)
        self.register_buffer("misfit", None)
        self.register_buffer("components", torch.zeros(values, shape.parameters))
        self.register_buffer("centre", torch.zeros(shape.parameters))

    def parameters_of(self, fields: Tensor) -> Tensor:
        """u (run, parameter) of first states (run, channel, point)."""
        if not len(self.components):
            raise InputError("these weights are a twin experiment's, and cannot start from a state")
        standard = (fields - self.mean[:, None]) / self.deviation[:, None]
        return standard.flatten(1) @ self.components - self.centre

    def places(self, lat: Tensor, lon: Tensor) -> Tensor:
        """ξ (point, 2) of positions in degrees. The grid spans -1 to 1."""
        rows, columns = self.grid.lat, self.grid.lon
        west = columns[0] - self.grid.spacing / 2
        y = (lat - rows[0]) / (rows[-1] - rows[0] or 1)
        x = (lon - west) % 360 / (self.grid.spacing * columns.size)
        return 2 * torch.stack([y, x], -1).to(self.mean) - 1

    def grid_places(self) -> Tensor:
        lat, lon = np.meshgrid(self.grid.lat, self.grid.lon, indexing="ij")
        return self.places(torch.tensor(lat.ravel()), torch.tensor(lon.ravel()))

    def modes(self, places: Tensor) -> Tensor:
        """(mode, channel, point), in the channels' own units."""
        shapes = torch.cat([self.shapes(part) for part in places.split(4096)])
        shapes = shapes.view(len(places), -1, self.shape.modes).permute(2, 1, 0)
        return shapes * self.deviation[:, None]

    def fields(self, joint: Tensor, modes: Tensor) -> Tensor:
        """(..., channel, point) of states (..., s and u)."""
        amplitudes = self.amplitudes(joint[..., : self.shape.latent])
        fields: Tensor = torch.tensordot(amplitudes, modes, 1) + self.mean[:, None]
        return fields

    def mean_fields(self, joint: Tensor, modes: Tensor) -> Tensor:
        """The members' mean (channel, point), for the cost of decoding one member."""
        amplitudes = self.amplitudes(joint[:, : self.shape.latent]).mean(0)
        fields: Tensor = torch.tensordot(amplitudes, modes, 1) + self.mean[:, None]
        return fields

    def reconstruct(self, run: Tensor, step: float, lat: Tensor, lon: Tensor) -> Tensor:
        """Fields (member, channel, point) at any time of a run (member, step, s and u)."""
        joint = run[:, math.floor(step)].lerp(run[:, math.ceil(step)], step % 1)
        return self.fields(joint, self.modes(self.places(lat, lon)))

    def observed_units(self) -> tuple[Tensor, Tensor]:
        """Each observation's deviation and mean."""
        if self.units is not None:
            return self.units[0], self.units[1]
        channel = self.network // math.prod(self.grid.shape)
        return self.deviation[channel], self.mean[channel]

    def standard(self, seen: Tensor) -> Tensor:
        """The network's observations (..., observation) as the encoder takes them."""
        deviation, mean = self.observed_units()
        return (seen - mean) / deviation

    def network_modes(self) -> Tensor:
        """(mode, observation): the modes' values at the observed places."""
        size = math.prod(self.grid.shape)
        points, which = (self.network % size).unique(return_inverse=True)
        return self.modes(self.grid_places()[points])[:, self.network // size, which]

    def predicted(self, joint: Tensor, modes: Tensor) -> Tensor:
        """The values (..., observation) that the stations would report of these states."""
        _, mean = self.observed_units()
        seen: Tensor = self.amplitudes(joint[..., : self.shape.latent]) @ modes + mean
        return seen
