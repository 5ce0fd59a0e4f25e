"""Where the local analyses are solved, and which observations each of them sees."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from firstguess.analysis.columns import Tile
from firstguess_kernels.backend import Device
from firstguess_kernels.local import Neighbours
from firstguess_kernels.local.search import Network, gaspari_cohn
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, cartesian

SURFACE_HPA = 1000  # where channels without a level sit
LAYERS_PER_HALF_WIDTH = 4  # observations are rounded to layers this thick for the vertical taper
_DEPTH = 1.0  # a weighting function's half-width in ln p, by which it widens that taper


@dataclass(frozen=True)
class Localisation:
    """An observation's precision is tapered with its distance from the place being solved."""

    horizontal_km: float  # half-width, along the great circle
    vertical: float | None = None  # half-width in ln p; None solves whole columns
    spacing_km: float | None = None  # between solved columns; None solves every grid point
    levels: tuple[float, ...] = (1000, 850, 600, 400, 250, 125, 50)  # hPa: the solved nodes

    def __post_init__(self) -> None:
        lengths = (self.horizontal_km, self.vertical, self.spacing_km, *self.levels)
        if not self.levels or not all(x is None or x > 0 for x in lengths):
            raise InputError(f"localisation needs positive lengths and levels, not {self}")

    @property
    def nodes(self) -> Floats:
        """The solved levels as ln(p / 1000 hPa), rising."""
        return np.log(np.unique(self.levels if self.vertical else SURFACE_HPA) / SURFACE_HPA)

    def node_shares(self, channels: Channels) -> Tensor:
        """(node, channel): linear interpolation in ln p, constant beyond the outermost nodes."""
        heights = np.log([(channel.level or SURFACE_HPA) / SURFACE_HPA for channel in channels])
        shares = [np.interp(heights, self.nodes, unit) for unit in np.eye(len(self.nodes))]
        return torch.tensor(np.array(shares), dtype=torch.float32)

    def neighbours(
        self, tiles: list[Tile], lat: Tensor, lon: Tensor, pressure: Tensor, device: Device = "cpu",
        deep: ArrayLike = False,
    ) -> Iterator[tuple[Tensor, Neighbours]]:  # fmt: skip
        """For each tile, the observations in reach, and its columns' neighbours among those."""
        layer, blend = self._layers(pressure, deep)
        places = cartesian(lat.cpu().numpy(), lon.cpu().numpy()) / EARTH_RADIUS_KM
        network = Network(places, layer, self.horizontal_km / EARTH_RADIUS_KM, blend.to(device))
        return (network.near(tile.places / EARTH_RADIUS_KM) for tile in tiles)

    def _layers(self, pressure: Tensor, deep: ArrayLike) -> tuple[NDArray[np.intp], Tensor]:
        """Each observation's layer, and the vertical taper (node, layer)."""
        if self.vertical is None or not len(pressure):
            return np.zeros(len(pressure), dtype=np.intp), torch.ones(len(self.nodes), 1)
        thickness = self.vertical / LAYERS_PER_HALF_WIDTH
        height = np.log(pressure.cpu().numpy().astype(float) / (100 * SURFACE_HPA))
        keys, layer = np.unique(2 * np.round(height / thickness) + deep, return_inverse=True)
        rungs, is_deep = np.divmod(keys, 2)
        half_width = np.hypot(self.vertical, _DEPTH * is_deep)
        blend = gaspari_cohn((self.nodes[:, None] - rungs * thickness) / half_width)
        return layer, torch.from_numpy(blend).float()
