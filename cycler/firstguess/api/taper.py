"""Localisation for plain arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from firstguess.analysis.columns import lay_tiles
from firstguess.analysis.local import DOMAINS_PER_TILE, Domains
from firstguess.analysis.localisation import Localisation
from firstguess.api.checks import Values, finite
from firstguess_kernels.local import Footprint, Neighbours
from firstguess_kernels.local.cells import neighbours_in_space
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import KM_PER_DEGREE, Floats, Grid

_Tile = tuple[Footprint, tuple[Tensor, Neighbours]]


class Taper:
    """Gaspari and Cohn's taper of each observation's precision, with its distance from a point.

    `points` (..., axis) places the values along a state's last axes, and `stations`
    (observation, axis) the observations. With one axis, both may be vectors. `period` is the length
    after which the axes wrap, or one for each, with 0 for an axis that does not.

    `points` may be a `Grid` instead. Stations are then (latitude, longitude), the half-width is in
    km, and weights are solved a third of it apart and interpolated.
    """

    def __init__(
        self, points: Values | Grid, stations: Values, half_width: float, period: Values = 0
    ) -> None:
        if not 0 < half_width < math.inf:
            raise InputError(f"half_width must be above zero and finite, not {half_width}")
        sites, lengths = _coordinates("stations", stations), finite("period", period).cpu().numpy()
        if isinstance(points, Grid):
            places = np.empty((*points.shape, 2))  # for its shape alone
        else:
            places = _coordinates("points", points)
        axes = places.shape[-1]
        if sites.shape[1:] != (axes,) or lengths.shape not in ((), (axes,)) or lengths.min() < 0:
            raise InputError(
                f"the points have {axes} coordinates, so stations must be (observation, {axes}), "
                f"and period one length or {axes}"
            )
        self._shape, self._count = places.shape[:-1], len(sites)
        if isinstance(points, Grid):
            self._tiles = list(_on_sphere(points, sites, half_width))
        else:
            self._tiles = list(_in_space(places.reshape(-1, axes), sites, half_width, lengths))

    def _domains(self, shape: tuple[int, ...], count: int) -> Domains:
        """For states of this shape. Values along the axes before the points' share a place."""
        size = math.prod(self._shape)
        listed = len(self._shape) == 1 and size in np.cumprod(shape[::-1])
        if not (listed or shape[-len(self._shape) :] == self._shape) or count != self._count:
            raise InputError(
                f"the taper is for states that end in the shape {self._shape} and {self._count} "
                f"observations, not for {shape} and {count}"
            )
        footprints, neighbours = zip(*self._tiles, strict=True)
        return Domains(footprints, neighbours, torch.ones(1, math.prod(shape) // size))


def _coordinates(name: str, values: Values) -> Floats:
    coordinates = np.atleast_1d(finite(name, values).double().cpu().numpy())
    return coordinates[:, None] if coordinates.ndim == 1 else coordinates


def _on_sphere(grid: Grid, stations: Floats, half_width: float) -> Iterator[_Tile]:
    if (np.abs(stations[:, 0]) > 90).any():
        raise InputError("on a Grid, stations are (latitude, longitude), with latitudes up to 90")
    tiles = lay_tiles(grid, max(half_width / 3, KM_PER_DEGREE * grid.spacing), DOMAINS_PER_TILE)
    lat, lon = torch.tensor(stations).T
    neighbours = Localisation(half_width).neighbours(tiles, lat, lon, torch.ones_like(lat))
    return zip((tile.footprint for tile in tiles), neighbours, strict=True)


def _in_space(
    points: Floats, stations: Floats, half_width: float, period: Floats
) -> Iterator[_Tile]:
    tiles = neighbours_in_space(points, stations, half_width, period, DOMAINS_PER_TILE)
    for number, (index, near) in enumerate(tiles):
        edges = torch.arange(len(near.start))
        column, share = edges[:-1], torch.ones(len(edges) - 1)
        yield Footprint(number * DOMAINS_PER_TILE + column, edges, column, share), (index, near)
