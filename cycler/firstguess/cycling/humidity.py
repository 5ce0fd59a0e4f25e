"""Keeping moisture between dry and saturated."""

from __future__ import annotations

import torch

from firstguess.core.state import State
from firstguess_obsproc.channels import Channel
from firstguess_obsproc.thermo import saturation_humidity


def bound_humidity(state: State) -> None:
    """Clip in place. Saturation is over water, which leaves room for supersaturation over ice."""
    for index, channel in enumerate(state.channels):
        field = state.values[:, index]
        if channel.variable in ("q", "tcwv"):
            field.clamp_(min=0)
        elif channel.variable == "r":
            field.clamp_(0, 100)
        temperature = Channel("t", channel.level)
        if channel.variable == "q" and channel.level and temperature in state.channels:
            t = state.values[:, state.channels.index(temperature)].cpu().numpy()
            saturated = saturation_humidity(t, 100.0 * channel.level)
            field.clamp_(max=torch.from_numpy(saturated).to(field))
