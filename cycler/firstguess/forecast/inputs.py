"""Checking and arranging the states that a forecast starts from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime

import torch
from torch import Tensor

from firstguess.core.state import State
from firstguess.forecast.model import Model
from firstguess_kernels.backend import empty_beside
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError

BATCH_BYTES = 2**28  # of one input time: a member of FengWu, or three of FourCastNet


def input_times(model: Model, latest: datetime) -> list[datetime]:
    """The valid times that a forecast from `latest` needs, oldest first."""
    return [latest - lag * model.step for lag in reversed(range(model.history))]


def check_inputs(model: Model, states: Sequence[State]) -> None:
    """Refuse states that the model cannot start from. Their channels may be in any order."""
    given = [state.time for state in states]
    needed = input_times(model, max(given))
    if given != needed:
        raise InputError(
            f"the model starts from states valid at {_listed(needed)}, oldest first, "
            f"but was given {_listed(given)}"
        )
    for state in states:
        if state.grid != model.grid:
            raise InputError(f"the model runs on a {model.grid}, but was given a {state.grid}")
        held = set(state.channels)
        if missing := [c.name for c in model.channels if c not in held]:
            raise InputError(
                f"the state of {_listed([state.time])} lacks {', '.join(missing)}, "
                "which the model needs"
            )
        if state.members != states[-1].members:
            raise ValueError("a forecast's input times differ in their number of members")


def batches(state: State) -> Iterator[slice]:
    """As many members at a time as keep a network's activations within reason."""
    size = max(1, BATCH_BYTES // state.values[0].nbytes)
    for first in range(0, state.members, size):
        yield slice(first, min(first + size, state.members))


def stack(states: Sequence[State], members: slice, channels: Channels, device: str) -> Tensor:
    """A new tensor (member, time, channel, lat, lon), with the channels in this order."""
    count = len(states[0].values[members])
    out = torch.empty(count, len(states), len(channels), *states[0].grid.shape, device=device)
    for time, state in enumerate(states):
        for position, channel in enumerate(channels):  # with no copy in between
            out[:, time, position].copy_(state.values[members, state.channels.index(channel)])
    return out


def empty_forecast(model: Model, latest: State) -> State:
    """Room for every member one step after `latest`, on the same device."""
    shape = (latest.members, len(model.channels), *model.grid.shape)
    values = empty_beside(latest.values, *shape)
    return State(values, model.grid, model.channels, latest.time + model.step)


def _listed(times: Sequence[datetime]) -> str:
    return " and ".join(f"{time:%Y-%m-%d %H:%M}Z" for time in times)
