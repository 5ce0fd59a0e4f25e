"""Where the local analyses are solved, and which observations each of them sees."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from firstguess.analysis.columns import Tile
from firstguess.analysis.method import Observed
from firstguess_kernels.local import Neighbours
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import EARTH_RADIUS_KM, Floats, cartesian

SURFACE_HPA = 1000  # where channels without a level sit
LAYERS_PER_HALF_WIDTH = 4  # observations are rounded to layers this thick for the vertical taper


def gaspari_cohn(distance: Floats) -> Floats:
    """Gaspari and Cohn's (1999) taper, which ends at two half-widths. Distance in half-widths."""
    r = np.minimum(np.abs(distance), 2)
    inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = np.square(np.square(2 - r)) * (r * (r + 2) - 1 / 2) / (12 * np.maximum(r, 1))
    return np.where(r < 1, inner, outer)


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

    def search(self, tiles: list[Tile], observed: Observed) -> Iterator[tuple[Tensor, Neighbours]]:
        """For each tile, the observations in reach, and its columns' neighbours among those."""
        layer, blend = self._layers(observed.pressure)
        places = cartesian(observed.lat.cpu().numpy(), observed.lon.cpu().numpy())
        tree = KDTree(places, leafsize=64, balanced_tree=False, compact_nodes=False)
        diameter = 2 * EARTH_RADIUS_KM
        arc = 2 * self.horizontal_km / diameter
        reach = diameter * np.sin(arc) if arc < np.pi / 2 else np.inf  # as a chord
        for tile in tiles:
            centre = tile.places.mean(0)
            radius = np.linalg.norm(tile.places - centre, axis=1).max() + reach
            close = np.sort(np.array(tree.query_ball_point(centre, radius), dtype=np.int64))
            close = close[np.argsort(layer[close], kind="stable")]
            chords = cdist(tile.places, places[close])
            seen = chords < reach
            column, candidate = np.nonzero(seen)
            arcs = diameter * np.arcsin(np.minimum(chords[seen] / diameter, 1))
            used = seen.any(0)
            group = column * blend.shape[1] + layer[close][candidate]
            start = np.searchsorted(group, np.arange(len(seen) * blend.shape[1] + 1))
            near = Neighbours(
                start=torch.from_numpy(start),
                observation=torch.from_numpy((used.cumsum(dtype=np.int32) - 1)[candidate]),
                taper=torch.from_numpy(gaspari_cohn(arcs / self.horizontal_km)).float(),
                blend=blend,
            )
            yield torch.from_numpy(close[used]), near

    def _layers(self, pressure: Tensor) -> tuple[NDArray[np.intp], Tensor]:
        """Each observation's layer, and the vertical taper (node, layer)."""
        if self.vertical is None or not len(pressure):
            return np.zeros(len(pressure), dtype=np.intp), torch.ones(len(self.nodes), 1)
        thickness = self.vertical / LAYERS_PER_HALF_WIDTH
        height = np.log(pressure.cpu().numpy().astype(float) / (100 * SURFACE_HPA))
        rungs, layer = np.unique(np.round(height / thickness), return_inverse=True)
        blend = gaspari_cohn((self.nodes[:, None] - rungs * thickness) / self.vertical)
        return layer, torch.from_numpy(blend).float()
