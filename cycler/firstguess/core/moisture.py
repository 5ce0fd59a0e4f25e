"""Saturation, and the bounds that it sets on a state's humidity."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess_kernels.backend import side_by_side
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.thermo import EPSILON, ZERO_CELSIUS

_OVER_ICE = 1.2  # Clear air can pass saturation over ice, but a whole grid cell seldom by more.
_MOST = {"q": 1.0, "r": 100.0, "tcwv": 1000.0}
_PASSES = 3


def over_water(t: Tensor) -> Tensor:
    """The saturation vapour pressure in Pa (Bolton 1980)."""
    celsius = t - ZERO_CELSIUS
    return 611.2 * torch.exp(17.67 * celsius / (celsius + 243.5))


def over_ice(t: Tensor) -> Tensor:
    """The same over ice (Buck 1981)."""
    return 611.21 * torch.exp(22.587 * (t - 273.16) / (t + 0.7))


def specific_humidity(vapour: Tensor, pressure: Tensor | float) -> Tensor:
    """Both pressures are in Pa."""
    return torch.div(EPSILON * vapour, pressure - (1 - EPSILON) * vapour)


def from_relative(r: Tensor, t: Tensor, pressure: Tensor | float) -> Tensor:
    """Specific humidity. Water and ice are blended as in ERA5, from which models learned `r`."""
    saturation = over_ice(t).lerp(over_water(t), ((t - 250.16) / 23).clamp(0, 1).square())
    return specific_humidity(r / 100 * saturation, pressure)


def bound_humidity(state: State) -> State:
    """Hold it between dry and saturated, in place."""
    fields = {channel: state.values[:, index] for index, channel in enumerate(state.channels)}
    jobs = []
    for channel, field in fields.items():
        if channel.variable in _MOST:
            t = fields.get(Channel("t", channel.level)) if channel.variable == "q" else None
            jobs.append(partial(_bound, field, channel, t))
    side_by_side(state.values, jobs)
    return state


def _bound(members: Tensor, channel: Channel, t: Tensor | None) -> None:
    """Clipping an ensemble would dry its mean near saturation, so the mean is put back."""
    most = members.new_full((), _MOST[channel.variable])
    if t is not None and channel.level:
        most = saturated(t, 100.0 * channel.level)
    mean = members.mean(0)
    members.clamp_(min=0).clamp_(max=most)
    for _ in range(_PASSES if len(members) > 1 else 0):
        members.add_(mean - members.mean(0)).clamp_(min=0).clamp_(max=most)


def saturated(t: Tensor, pressure: float) -> Tensor:
    """The most specific humidity that a grid cell holds."""
    vapour = over_water(t).minimum(_OVER_ICE * over_ice(t))
    return specific_humidity(vapour.clamp_(max=pressure), pressure)
