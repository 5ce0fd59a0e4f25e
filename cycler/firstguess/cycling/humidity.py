"""Keeping moisture between dry and saturated."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess_kernels.backend import side_by_side
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.thermo import saturation_humidity

_MEMBERS = 4


def bound_humidity(state: State) -> None:
    """Clip in place. Saturation is over water, which leaves room for supersaturation over ice."""
    # A few members' temporaries stay in the cache.
    parts = state.values.split(_MEMBERS if state.values.is_cpu else state.members)
    side_by_side(state.values, [partial(_bound, part, state.channels) for part in parts])


def _bound(values: Tensor, channels: Channels) -> None:
    fields = dict(zip(channels, (values[:, index] for index in range(len(channels))), strict=True))
    for channel, field in fields.items():
        if channel.variable in ("q", "tcwv"):
            field.clamp_(min=0)
        elif channel.variable == "r":
            field.clamp_(0, 100)
        if channel.variable == "q" and channel.level and Channel("t", channel.level) in fields:
            t = fields[Channel("t", channel.level)].cpu().numpy()
            saturated = saturation_humidity(t, 100.0 * channel.level)
            field.clamp_(max=torch.from_numpy(saturated).to(field))
