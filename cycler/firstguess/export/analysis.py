"""A stored analysis, as the channels and the grid that somebody else wants."""

from __future__ import annotations

import numpy as np

from firstguess.store.layout import ANALYSIS
from firstguess.store.reading import StoredCycle
from firstguess_obsproc.channels import Channel, Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, humidity, open_archive
from firstguess_obsproc.fields.humidity import Saturation
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.poles import mend_poles
from firstguess_obsproc.regrid import Values, regrid


def load_analysis(cycle: StoredCycle, member: int | None = None) -> Fields:
    """The ensemble's mean, or one member."""
    if member is not None:
        return _member(cycle, member)
    archive = open_archive(cycle.file(ANALYSIS), carried=True)
    return archive.read(cycle.time, archive.stored_at(cycle.time))


def on_grid(
    analysis: Fields, channels: Channels, grid: Grid, saturation: Saturation = Saturation.ECMWF
) -> dict[Channel, Values]:
    """Those of the channels that the analysis holds, or that follow from it."""
    held = dict(zip(analysis.channels, analysis.values, strict=True))
    found = {}
    for channel in channels:
        values, parts = held.get(channel), humidity.ingredients(channel)
        if values is None and parts and held.keys() >= set(parts):
            other, t = (held[part] for part in parts)
            values = humidity.convert(channel, other, t, saturation)
        if values is not None:
            found[channel] = values
    if not found or grid == analysis.grid:
        return found
    moved = regrid(np.stack(list(found.values())), analysis.grid, grid)
    mend_poles(moved, grid, tuple(found))
    return dict(zip(found, moved, strict=True))


def _member(cycle: StoredCycle, member: int) -> Fields:
    import torch  # Only a member needs it.

    from firstguess.forecast.carried import with_analysis

    restart = cycle.restart()
    ensemble = restart.ensemble[-1]
    if not 0 <= member < ensemble.members:
        raise InputError(f"{cycle.path}: has the members 0 to {ensemble.members - 1}, not {member}")
    values, state = ensemble.values[member].numpy(), ensemble
    if restart.control:  # the fine analysis, plus this member's departure from the coarse mean
        control = restart.control[-1]
        state = control.select(ensemble.channels)
        departure = values - ensemble.values.mean(0).numpy()
        values = state.values[0].numpy() + regrid(departure, ensemble.grid, state.grid)
        for channel, field in zip(state.channels, values, strict=True):
            if channel.variable in ("q", "r", "tcwv"):
                np.maximum(field, 0, out=field)
        mend_poles(values, state.grid, state.channels)
        if set(control.channels) != set(state.channels):
            state = with_analysis(control, state.with_values(torch.from_numpy(values)[None]))
            values = state.values[0].numpy()
    return Fields(values, state.grid, state.channels, cycle.time)
