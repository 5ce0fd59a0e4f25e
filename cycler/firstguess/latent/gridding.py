"""Observations as values of single channels, which is how kernels and encoders take them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.observing.in_situ import InSitu
from firstguess.observing.observed import Observed, Selection
from firstguess_kernels.stencil import Stencil, interpolate
from firstguess_kernels.variational import ObservationCost
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid


@dataclass(frozen=True)
class Pointwise:
    """Observations linearised about a background, in the units of the channel that each one sees.

    A height's or a station pressure's slight dependence on temperature stays at the background's.
    """

    stencil: Stencil
    departure: Tensor  # (observation,), from that background
    error: Tensor

    @classmethod
    def of(cls, observed: Observed, mean: State, channels: Channels) -> Pointwise:
        """The stencil reads states that have the same channels in the order of `channels`."""
        operator, slope = observed.operator, torch.ones_like(observed.error)
        if isinstance(operator, InSitu):
            stencil, slope = operator.main, operator.slopes(mean.values)[0]
        elif isinstance(operator, Selection):
            everywhere = torch.arange(len(observed), device=slope.device)
            index = everywhere if operator.index is None else operator.index
            stencil = Stencil.at(index, (len(mean.channels), *mean.grid.shape))
        else:
            raise InputError("latent methods need observations that interpolate the state")
        if channels != mean.channels:
            stencil = stencil.renumbered(torch.tensor([channels.index(c) for c in mean.channels]))
        departure = observed.value - operator(mean.values)[0]
        return cls(stencil, departure / slope, observed.error / slope)

    def at(self, values: Tensor) -> Tensor:
        """(member, channel, lat, lon) to (member, observation)."""
        return interpolate(values, self.stencil)

    def cost(self, value: Tensor) -> ObservationCost:
        """Of the distance from these values, (observation,) or (member, observation)."""
        return ObservationCost(self.stencil, value, self.error)


def cells(grid: Grid, lat: Tensor, lon: Tensor) -> Tensor:
    """The nearest point of a grid, as row × columns + column."""
    edges = torch.tensor(-(grid.lat[1:] + grid.lat[:-1]) / 2).to(lat)
    column = ((lon - grid.lon[0] + grid.spacing / 2) % 360 / grid.spacing).long()
    column = column.clamp(max=grid.lon.size - 1)
    cell: Tensor = torch.bucketize(-lat, edges) * grid.lon.size + column
    return cell


def positions(grid: Grid, places: Tensor) -> tuple[Tensor, Tensor]:
    """The latitudes and longitudes of places in the flattened (channel, lat, lon) state."""
    lat, lon = (torch.tensor(axis, device=places.device) for axis in (grid.lat, grid.lon))
    return lat[places // len(lon) % len(lat)], lon[places % len(lon)]


def binned(values: Tensor, error: Tensor, place: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The weighted mean (..., size) of the values (..., observation) at each place, or zero,
    and its precision (size,)."""
    weight = error.double() ** -2
    precision = weight.new_zeros(size).index_add_(0, place, weight)
    shares = values * (weight / precision[place]).to(values)
    return values.new_zeros(*values.shape[:-1], size).index_add_(-1, place, shares), precision
