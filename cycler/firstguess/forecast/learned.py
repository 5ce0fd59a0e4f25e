"""The bundled model, and any other that `firstguess train` wrote, on any global grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firstguess.config.training import Shape
from firstguess.core.bundle import DATA, read_bundle, restore
from firstguess.core.state import State
from firstguess.forecast.climatology import climatology
from firstguess.forecast.inputs import check_inputs, empty_forecast
from firstguess.forecast.model import DEFAULT_GRID
from firstguess.forecast.network import Network
from firstguess.forecast.transport import Resampler, carry
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.regrid import covers

WEIGHTS = DATA / "forecast.safetensors"

_LOWEST_OF = {"u10m": "u", "v10m": "v", "t2m": "t", "msl": "z"}
_CPU_BATCH, _GPU_BATCH = 2**20, 2**27  # values in a batch of members


class Learned:
    """The network forecasts what its grid resolves, and its steering wind carries the rest."""

    history = 1

    def __init__(self, network: Network, grid: Grid, channels: Channels) -> None:
        self.network = network.requires_grad_(False)
        self.grid, self.channels, self.step = grid, channels, network.step
        self._places = [network.channels.index(channel) for channel in channels]
        self._coarsen, self._refine = Resampler(grid, network.grid), Resampler(network.grid, grid)

    def __call__(self, states: Sequence[State]) -> State:
        check_inputs(self, states)
        state = states[-1].select(self.channels)
        forecast, device = empty_forecast(self, state), self.network.change.device
        size = max(
            (_CPU_BATCH if device.type == "cpu" else _GPU_BATCH) // state.values[0].numel(), 1
        )
        for start in range(0, state.members, size):
            fields = state.values[start : start + size].to(device).permute(0, 2, 3, 1).contiguous()
            result = self._advance(fields, state.time)
            forecast.values[start : start + size] = result.permute(0, 3, 1, 2)
        for index, channel in enumerate(self.channels):
            if channel.variable in ("q", "r", "tcwv"):
                forecast.values[:, index].clamp_(min=0)
        return forecast

    def _advance(self, fields: Tensor, time: datetime) -> Tensor:
        """(member, lat, lon, channel)"""
        network, places = self.network, self._places
        whole = coarse = self._coarsen(fields)
        if self.channels != network.channels:
            whole = self._completed(coarse, time)
        forecast: Tensor = network(whole, [time] * len(fields))
        if self.channels != network.channels:
            forecast = forecast[..., places]
        if self.grid == network.grid:
            return forecast
        shift = self._refine(network.shift(whole))
        detail = fields - self._refine(coarse)
        detail = detail.lerp(carry(detail, shift, self.grid), network.is_carried[places])
        return self._refine(forecast).addcmul(detail, 1 - network.fading[places])

    def _completed(self, coarse: Tensor, time: datetime) -> Tensor:
        """The network's other channels are their climate plus the anomalies of nearby levels."""
        network, places = self.network, self._places
        normal = climatology(time, network.grid, network.channels).values.to(coarse)
        normal, spread = normal.permute(0, 2, 3, 1), network.floored(network.spread)
        anomaly = (coarse - normal[..., places]) / spread[places]
        return normal + spread * (anomaly @ _neighbours(self.channels, network.channels).to(coarse))


def _neighbours(given: Channels, wanted: Channels) -> Tensor:
    """Weights (given, wanted): linear in ln p between levels, and fading beyond them."""
    weights = torch.zeros(len(given), len(wanted))
    for column, (variable, height) in enumerate(map(_place, wanted)):
        found = sorted((h, row) for row, (v, h) in enumerate(map(_place, given)) if v == variable)
        heights = [h for h, _ in found]
        for hat, (_, row) in zip(np.eye(len(found)), found, strict=True):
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
    grid = grid or (_own_grid(path) if path else DEFAULT_GRID)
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
    return Learned(network, grid, channels)


def _own_grid(path: Path) -> Grid:
    """Its network's, or that of the run that it was fine-tuned on."""
    bundle = read_bundle(path, "forecast")
    spacing = bundle.design.get("cycled_at")
    return Grid.regular(spacing) if spacing else bundle.grid


def read_network(path: Path) -> Network:
    bundle = read_bundle(path, "forecast")

    def build(design: Mapping[str, Any]) -> Network:
        step = timedelta(hours=design["step_hours"])
        if not step > timedelta(0):
            raise ValueError("no step")
        return Network(bundle.grid, bundle.channels, step, Shape(**design["shape"]))

    return restore(bundle, path, build)
