"""Between a state of one member and the fields of a file. On the CPU they share their memory."""

from __future__ import annotations

import torch

from firstguess.core.state import State
from firstguess_obsproc.fields import Fields


def as_fields(state: State) -> Fields:
    return Fields(state.values[0].cpu().numpy(), state.grid, state.channels, state.time)


def as_state(fields: Fields) -> State:
    return State(torch.from_numpy(fields.values)[None], fields.grid, fields.channels, fields.time)
