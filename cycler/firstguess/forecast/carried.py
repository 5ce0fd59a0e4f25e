"""Channels that a model reads and no analysis holds. They pass from forecast to forecast."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.forecast.model import Model
from firstguess_obsproc.channels import CARRIED, Channel, Channels
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import EPSILON, GRAVITY, ZERO_CELSIUS

_FADING = 0.5  # in ln p: above the highest analysed level, an increment is gone this much higher
_T2M, _D2M, _TCW, _SP = map(Channel, ("t2m", "d2m", "tcw", "sp"))

Maps = dict[Channel, Tensor]  # each (member, lat, lon)


def analysed_channels(model: Model) -> Channels:
    """A model may list more channels under `carried`, such as levels that it alone needs."""
    listed = set(getattr(model, "carried", ()))
    return tuple(c for c in model.channels if c.variable not in CARRIED and c not in listed)


def required_channels(model: Model) -> Channels:
    """Those that a first guess must hold, because `completed` cannot make them."""
    analysed = analysed_channels(model)
    if hasattr(model, "supply"):
        return analysed
    moist = any(channel.variable == "q" for channel in analysed)
    return tuple(c for c in model.channels if not (moist and c in _DIAGNOSED))


def maps_of(state: State) -> Maps:
    return dict(zip(state.channels, state.values.unbind(1), strict=True))


def state_of(maps: Maps, like: State, channels: Channels) -> State:
    values = torch.stack([maps[c].expand_as(like.values[:, 0]) for c in channels], 1)
    return replace(like, values=values, channels=channels)


def completed(model: Model, guess: State) -> State:
    """The guess, with the carried channels that follow from it or that the model can supply."""
    if guess.channels == model.channels:
        return guess
    maps = maps_of(guess)
    for channel, diagnose in _DIAGNOSED.items():
        if channel in model.channels and channel not in maps and _levels(maps, "q"):
            maps[channel] = diagnose(maps)
    if supply := getattr(model, "supply", None):
        maps = maps_of(supply(guess)) | maps
    return state_of(_unsaturated(maps), guess, tuple(c for c in model.channels if c in maps))


def with_analysis(forecast: State, analysis: State) -> State:
    """A forecast of all the model's channels, moved to an analysis of some of them."""
    if analysis.channels == forecast.channels:
        return analysis
    before, after = maps_of(forecast), maps_of(analysis)
    maps = before | after
    for channel in before.keys() - after.keys():
        if channel.level and (levels := _levels(after, channel.variable)):
            for level, weight in zip(levels, _weights(channel, levels), strict=True):
                if weight:
                    near = Channel(channel.variable, level)
                    maps[channel] = maps[channel] + weight * (after[near] - before[near])
            if channel.variable == "q":
                maps[channel] = maps[channel].clamp(min=0)
    if _levels(after, "q"):
        for channel in _DIAGNOSED.keys() & before.keys():
            change = _DIAGNOSED[channel](maps) - _DIAGNOSED[channel](before)
            maps[channel] = (before[channel] + change).clamp(min=0)
    return state_of(_unsaturated(maps), forecast, forecast.channels)


@dataclass(frozen=True)
class Sharing:
    """A model for members that hold only the analysed channels, and share the control's others."""

    model: Model
    control: tuple[State, ...] = ()  # at every time that a forecast will start from

    @property
    def grid(self) -> Grid:
        return self.model.grid

    @property
    def channels(self) -> Channels:
        return analysed_channels(self.model)

    @property
    def step(self) -> timedelta:
        return self.model.step

    @property
    def history(self) -> int:
        return self.model.history

    def __call__(self, states: Sequence[State]) -> State:
        """Each member's carried channels follow its departure, as they would an increment."""
        control, whole = {state.time: state for state in self.control}, []
        for state in states:
            shared = control[state.time]
            shared = shared.with_values(shared.values.expand(state.members, -1, -1, -1))
            whole.append(with_analysis(shared, state))
        return self.model(whole).select(self.channels)


def _unsaturated(maps: Maps) -> Maps:
    return maps | {_D2M: maps[_D2M].minimum(maps[_T2M])} if {_D2M, _T2M} <= maps.keys() else maps


def _levels(maps: Maps, variable: str) -> list[int]:
    return sorted(c.level for c in maps if c.variable == variable and c.level)


def _weights(channel: Channel, levels: list[int]) -> list[float]:
    """Linear in ln p. A change of geopotential lifts all that is above it, so it does not fade."""
    heights, height = np.log(levels), math.log(channel.level or 1)
    left = 1 if channel.variable == "z" else min(max(1 - (heights[0] - height) / _FADING, 0), 1)
    return [float(left * np.interp(height, heights, hat)) for hat in np.eye(len(levels))]


def _ground(maps: Maps) -> Tensor:
    """Its pressure in Pa."""
    return maps[_SP] if _SP in maps else torch.full_like(next(iter(maps.values())), 101325)


def _column_water(maps: Maps) -> Tensor:
    """Each level's humidity fills the layer that is nearest to it, down to the ground."""
    levels, ground = _levels(maps, "q"), _ground(maps)
    edges = [0, *(50.0 * np.add(levels[1:], levels[:-1])), math.inf]
    total = torch.zeros_like(ground)
    for level, top, bottom in zip(levels, edges[:-1], edges[1:], strict=True):
        total += maps[Channel("q", level)] * (ground.clamp(top, bottom) - top)
    return total / GRAVITY


def _dewpoint(maps: Maps) -> Tensor:
    """Of the humidity at the ground's pressure, by the inverse of Bolton's formula."""
    levels, ground = _levels(maps, "q"), _ground(maps)
    q = maps[Channel("q", levels[0])]
    for upper, lower in pairwise(levels):
        q = q.lerp(
            maps[Channel("q", lower)], ((ground / 100 - upper) / (lower - upper)).clamp(0, 1)
        )
    q = q.clamp(min=1e-6)
    log = torch.log(q * ground / (EPSILON + (1 - EPSILON) * q) / 611.2)
    return ZERO_CELSIUS + 243.5 * log / (17.67 - log)


_DIAGNOSED: dict[Channel, Callable[[Maps], Tensor]] = {_D2M: _dewpoint, _TCW: _column_water}
