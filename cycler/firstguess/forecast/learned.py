"""The bundled model, and any other that `firstguess train` wrote, on any global grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4

import numpy as np
import torch
from torch import Tensor

from firstguess.core.bundle import DATA, read_bundle, restore
from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.forecast.climatology import climatology
from firstguess.forecast.compiled import CompiledStep
from firstguess.forecast.daily import height_above_ground
from firstguess.forecast.inputs import check_inputs, empty_forecast
from firstguess.forecast.model import DEFAULT_GRID
from firstguess.forecast.network import Network, Shape
from firstguess.forecast.plateau import hold_plateau
from firstguess.forecast.poles import Poles
from firstguess.forecast.transport import Resampler, advect
from firstguess_kernels.backend import choose
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import covers

WEIGHTS = DATA / "forecast.safetensors"
MOIST = ("q", "r", "tcwv")

_LOWEST_OF = {"u10m": "u", "v10m": "v", "t2m": "t", "msl": "z"}
_MOUNTAIN_M = 1000  # Such ground holds all the detail beneath it, and some up to as far above.
_CPU_BATCH, _GPU_BATCH = 2**20, 2**27  # values in a batch of members
_LARGEST_COMPILED = 2**23  # values in a member; each thread needs room for one
_STEPS: dict[UUID, CompiledStep] = {}


class Learned:
    """The network forecasts what its grid resolves, and its steering wind advects the rest."""

    history = 1

    def __init__(
        self, network: Network, grid: Grid, channels: Channels, holds_plateau: bool = False
    ) -> None:
        self.network, self._holds_plateau = network.requires_grad_(False), holds_plateau
        self.grid, self.channels, self.step = grid, channels, network.step
        spherical, like = network.shape.spherical, network.change
        places = [network.channels.index(channel) for channel in channels]
        self._places = torch.tensor(places, device=like.device)
        self._coarsen, self._refine = Resampler(grid, network.grid), Resampler(network.grid, grid)
        self._poles = Poles(grid, channels, spherical).to(like)
        self._coarse_poles = Poles(network.grid, channels, spherical).to(like)
        self._identity = uuid4()

    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        state = states[-1].select(self.channels)
        forecast = empty_forecast(self, state)
        step = self._compiled() if self.is_compiled_for(state.values) else self._in_batches
        step(state.values, state.time, forecast.values)
        for index, channel in enumerate(self.channels):
            if channel.variable in MOIST:
                forecast.values[:, index].clamp_(min=0)
        if self._holds_plateau:
            hold_plateau(forecast)
        return forecast

    def on_its_own_grid(self) -> Learned:
        """The network's, where a step costs least. The bundled one's is Gaussian, 48 by 96.

        It does not hold the plateau, which would keep the coast's reports from correcting it.
        """
        return Learned(self.network, self.network.grid, self.channels)

    def is_compiled_for(self, values: Tensor) -> bool:
        """If so, members are forecast one by one, however many are given at once."""
        return (
            values.is_cpu
            and self.network.change.is_cpu
            and choose(values) == "cpu"
            and values.dtype == torch.float32
            and not (values.requires_grad and torch.is_grad_enabled())
            and self.network.shape.spherical
            and self.channels == self.network.channels
            and max(values[0].numel(), self.network.stationary.numel()) <= _LARGEST_COMPILED
        )

    def _compiled(self) -> CompiledStep:
        """Kept by the process, for a cluster's worker gets a copy of the model with each task."""
        if (step := _STEPS.get(self._identity)) is None:
            step = CompiledStep(self.network, self._poles, self._moving)
            for stale in list(_STEPS)[:-1]:  # A control and its ensemble are two models.
                _STEPS.pop(stale, None)
            _STEPS[self._identity] = step
        return step

    def _in_batches(self, values: Tensor, time: datetime, out: Tensor) -> None:
        device = self.network.change.device
        size = max((_CPU_BATCH if device.type == "cpu" else _GPU_BATCH) // values[0].numel(), 1)
        for start in range(0, len(values), size):
            fields = values[start : start + size].to(device).permute(0, 2, 3, 1).contiguous()
            out[start : start + size] = self._advance(fields, time).permute(0, 3, 1, 2)

    @cached_property
    def _moving(self) -> Tensor:
        """([lat, lon,] channel): the share of the detail that moves with the wind."""
        advected = self.network.is_advected[self._places]
        if not self.network.shape.spherical:
            return advected
        return advected * _free_of_terrain(self.grid, self.channels).to(advected)

    @cached_property
    def _neighbours(self) -> Tensor:
        return _neighbours(self.channels, self.network.channels).to(self.network.change)

    def _advance(self, fields: Tensor, time: datetime) -> Tensor:
        """(member, lat, lon, channel)"""
        network, places = self.network, self._places
        whole = coarse = self._coarsen(fields, self._poles)
        if self.channels != network.channels:
            whole = self._completed(coarse, time)
        forecast: Tensor = network(whole, [time])
        if self.channels != network.channels:
            forecast = forecast[..., places]
        if self.grid == network.grid:
            return forecast
        shift = self._refine(network.shift(whole), network.shift_poles)
        detail = fields - self._refine(coarse, self._coarse_poles)
        detail = detail.lerp(advect(detail, shift, self._poles), self._moving)
        kept = 1 - network.fading[places]
        return self._refine(forecast, self._coarse_poles).addcmul(detail, kept)

    def _completed(self, coarse: Tensor, time: datetime) -> Tensor:
        """The network's other channels are their climate plus the anomalies of nearby levels."""
        network, places = self.network, self._places
        normal = climatology(time, network.grid, network.channels, device=coarse.device).values
        normal, spread = normal.permute(0, 2, 3, 1), network.floored(network.spread)
        anomaly = (coarse - normal[..., places]) / spread[places]
        return normal + spread * (anomaly @ self._neighbours)


def _free_of_terrain(grid: Grid, channels: Channels) -> Tensor:
    """(lat, lon, channel): the share of the detail that moves. What mountains cause stays."""
    ground = load_terrain().on(grid).height.clip(min=0)
    above = np.stack([height_above_ground(channel, ground) for channel in channels], -1)
    held = (ground[..., None] / _MOUNTAIN_M).clip(max=1) * (1 - above / _MOUNTAIN_M).clip(0, 1)
    return torch.tensor(1 - held)


def _neighbours(given: Channels, wanted: Channels) -> Tensor:
    """Weights (given, wanted): linear in ln p between levels, and fading beyond them."""
    weights = torch.zeros(len(given), len(wanted))
    for column, (variable, height) in enumerate(map(_place, wanted)):
        rows = sorted((h, row) for row, (v, h) in enumerate(map(_place, given)) if v == variable)
        heights = [h for h, _ in rows]
        for hat, (_, row) in zip(np.eye(len(rows)), rows, strict=True):
            beyond = max(heights[0] - height, height - heights[-1], 0)
            weights[row, column] = np.interp(height, heights, hat) * math.exp(-beyond)
    return weights


def _place(channel: Channel) -> tuple[str, float]:
    return _LOWEST_OF.get(channel.variable, channel.variable), math.log(channel.level or 1013)


def load_learned(
    path: Path | None, grid: Grid | None, channels: Channels | None, device: str = "cpu"
) -> Learned:
    """With no path, the bundled weights."""
    network = read_network(path or WEIGHTS).to(device)
    design = design_of(path)
    grid = grid or (Grid.regular(design["cycled_at"]) if design.get("cycled_at") else network.grid)
    name = path or "the bundled model"
    if not (grid.periodic and covers(grid, Grid.regular(10))):
        raise InputError(f"{name} needs a global grid, which the {grid} is not")
    channels = channels or network.channels
    if unknown := [channel.name for channel in channels if channel not in network.channels]:
        raise InputError(
            f"{name} does not forecast {', '.join(unknown)}: leave the channels unset, "
            "or use the model persistence"
        )
    if set(channels) == set(network.channels):
        channels = network.channels
    elif path:
        raise InputError(f"{path} needs all of its channels: leave the channels unset")
    return Learned(network, grid, channels, design.get("holds_plateau", False))


def design_of(path: Path | None) -> dict[str, Any]:
    """With no path, the bundled model's, and how it is run. Weights tuned from it inherit that."""
    design = dict(read_bundle(path or WEIGHTS, "forecast").design)
    return design if path else design | {"cycled_at": DEFAULT_GRID.spacing, "holds_plateau": True}


def read_network(path: Path) -> Network:
    bundle = read_bundle(path, "forecast")

    def build(design: Mapping[str, Any]) -> Network:
        step = timedelta(hours=design["step_hours"])
        if not step > timedelta(0):
            raise ValueError("no step")
        shape = Shape(**{"spherical": False} | design["shape"])  # The first bundles do not say.
        return Network(bundle.grid, bundle.channels, step, shape)

    return restore(bundle, path, build)
