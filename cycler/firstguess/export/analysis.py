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
    archive = open_archive(cycle.file(ANALYSIS), carried=True)
    analysis = archive.read(cycle.time, archive.stored_at(cycle.time))
    return analysis if member is None else _member(cycle, member, analysis)


def on_grid(
    analysis: Fields, channels: Channels, grid: Grid, saturation: Saturation = Saturation.ECMWF
) -> dict[Channel, Values]:
    """Those of the channels that the analysis holds, or that follow from it."""
    held = dict(zip(analysis.channels, analysis.values, strict=True))
    fields = {}
    for channel in channels:
        values, parts = held.get(channel), humidity.ingredients(channel)
        if values is None and parts and held.keys() >= set(parts):
            other, t = (held[part] for part in parts)
            values = humidity.convert(channel, other, t, saturation)
        if values is not None:
            fields[channel] = values
    if not fields or grid == analysis.grid:
        return fields
    moved = regrid(np.stack(list(fields.values())), analysis.grid, grid)
    mend_poles(moved, grid, tuple(fields))
    return dict(zip(fields, moved, strict=True))


def _member(cycle: StoredCycle, member: int, analysis: Fields) -> Fields:
    """The published analysis, plus this member's initialised departure from the mean."""
    # Only a member needs torch.
    from firstguess.analysis.initialisation import initialised
    from firstguess.core import regrid
    from firstguess.core.fields import as_fields, as_state
    from firstguess.core.moisture import bound_humidity
    from firstguess.core.terrain import load_terrain
    from firstguess.forecast.carried import with_analysis

    ensemble, whole = cycle.restart().ensemble[-1], as_state(analysis)
    if not 0 <= member < ensemble.members:
        raise InputError(f"{cycle.path}: has the members 0 to {ensemble.members - 1}, not {member}")
    departure = ensemble.with_values(ensemble.values[member] - ensemble.mean().values)
    mean = whole.select(ensemble.channels)
    state = mean.with_values(mean.values + regrid.regrid(departure, mean.grid).values)
    state = bound_humidity(initialised(state, load_terrain(), mean, balanced=True))
    return as_fields(regrid.mend_poles(with_analysis(whole, state)))
