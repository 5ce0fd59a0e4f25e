"""Checks that keep a state that has blown up from being forecast or published."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from firstguess.core.errors import RunError
from firstguess.core.state import State
from firstguess_kernels.transfers import downloaded, moved
from firstguess_obsproc.channels import CARRIED, Channel
from firstguess_obsproc.poles import at_pole, pole_rows
from firstguess_obsproc.thermo import GRAVITY

# Lowest value, highest value and largest increment: far outside any weather, in SI units.
_WIND = (-250.0, 250.0, 150.0)
_TEMPERATURE = (120.0, 370.0, 90.0)
_LIMITS = dict.fromkeys(("u", "v", "u10m", "v10m", "u100m", "v100m"), _WIND) | {
    "t": _TEMPERATURE,
    "t2m": _TEMPERATURE,
    "q": (-0.02, 0.1, 0.05),
    "r": (-100.0, 250.0, 200.0),
    "msl": (80e3, 120e3, 15e3),
    "sp": (35e3, 120e3, 15e3),
    "tcwv": (-30.0, 200.0, 100.0),
    "w": (-100.0, 100.0, 100.0),
    "vo": (-0.1, 0.1, 0.1),
}
# Carried fields get no increment. Networks overshoot their ranges, so these catch wrong units only.
_BY_UNITS = {"K": (120.0, 400.0), "m": (-1.0, 50.0), "kg m-2": (-30.0, 300.0)}
_LIMITS |= {name: (*_BY_UNITS.get(units, (-2.0, 3.0)), 0.0) for name, units in CARRIED.items()}


class UnhealthyError(RunError):
    """A state that must not be published."""


def _limits(channel: Channel) -> tuple[float, float, float]:
    if channel.variable != "z" or channel.level is None:
        return _LIMITS[channel.variable]
    height = 7200 * math.log(1013 / channel.level)
    margin = 2000 + 0.2 * abs(height)
    return GRAVITY * (height - margin), GRAVITY * (height + margin), GRAVITY * margin


def _outside(state: State, low: Tensor, high: Tensor) -> dict[int, str]:
    """For each member with a value out of bounds, its first such channel and that value."""
    flat = state.values.flatten(2)
    least, most = moved([flat.amin(2), flat.amax(2)], "cpu")  # Both carry a NaN through.
    blown: dict[int, str] = {}
    for member, index in (~((least >= low) & (most <= high))).nonzero().tolist():
        value = most if least[member, index] >= low[index] else least
        channel = state.channels[index]
        blown.setdefault(member, f"{channel} reaches {value[member, index]:.6g} {channel.units}")
    return blown


def faults(state: State) -> dict[int, str]:
    """The members that are not finite or not physical, each with a description."""
    low, high, _ = torch.tensor([_limits(channel) for channel in state.channels]).T
    return _outside(state, low, high)


def describe(blown: dict[int, str]) -> str:
    named = [f"member {member}: {fault}" for member, fault in blown.items()]
    return "; ".join(named[:3]) + (f"; and {len(named) - 3} more" if len(named) > 3 else "")


def check(state: State, stage: str) -> None:
    if blown := faults(state):
        raise UnhealthyError(f"the {stage} for {state.time:%Y%m%d%H} blew up ({describe(blown)})")


def check_poles(state: State) -> None:
    """Each pole must hold one value of a scalar, and one vector of wind."""
    allowed = 1e-4 * np.array([_limits(channel)[2] for channel in state.channels])
    grid, rows = state.grid, pole_rows(state.grid)
    for row, values in zip(rows, downloaded(*(state.values[:, :, r] for r in rows)), strict=True):
        lat, values = grid.lat[row], values.astype(float)
        miss = np.abs(values - at_pole(values, np.sign(lat), grid.lon, state.channels)).max((0, 2))
        for index in np.flatnonzero(miss > allowed)[:1]:
            channel = state.channels[index]
            raise UnhealthyError(
                f"the analysis for {state.time:%Y%m%d%H} has no single value at latitude {lat:g}: "
                f"{channel} varies by {miss[index]:.3g} {channel.units}"
            )


def check_increment(increment: State) -> None:
    largest = torch.tensor([_limits(channel)[2] for channel in increment.channels])
    if blown := _outside(increment, -largest, largest):
        raise UnhealthyError(
            f"the increment for {increment.time:%Y%m%d%H} is absurd ({blown[min(blown)]})"
        )
