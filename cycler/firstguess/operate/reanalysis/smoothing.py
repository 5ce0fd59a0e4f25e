"""One window of a reanalysis: from a run's files to the corrections of its analyses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow.parquet as pq
import torch

from firstguess.analysis.initialisation import initialised
from firstguess.config.cycle import CycleSettings
from firstguess.core import health
from firstguess.core.fields import as_state
from firstguess.core.moisture import bound_humidity
from firstguess.core.regrid import mend_poles, resample
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.core.terrain import Terrain, load_terrain, read_terrain
from firstguess.covariance.statistics import Statistics
from firstguess.cycling.window import Filtered, coarsened, corrections, resampled
from firstguess.forecast.carried import with_analysis
from firstguess.forecast.tangent import load_dynamics
from firstguess.latent.decoder import load_decoder
from firstguess.store.layout import ANALYSIS, BACKGROUND, FEEDBACK, RESTART, SPREAD
from firstguess.store.reading import StoredCycle, list_cycles
from firstguess_kernels.backend import reproducible
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.grid import Grid

_WAVELESS = ("bundled", "persistence")  # These models go on from the bare analysis.
# The corrections' variance is averaged over so many cycles on either side, and over these cells.
_NEARBY, _POOLS = 2, Grid.regular(20)
_LEAST_VARIANCE = 0.4  # as a share of the filter's


@dataclass(frozen=True)
class Correction:
    """Of one analysis, in the analysed channels."""

    increment: State  # on the window's grid
    shrinkage: State  # of the spread
    terrain: Terrain  # the run's


def smoothed(settings: CycleSettings, cycles: Sequence[StoredCycle]) -> list[Correction]:
    """One for each cycle."""
    with single_threaded(), reproducible(settings.device), torch.no_grad():
        restart = _restart_near(cycles[-1])
        θ = Statistics.from_memory(restart.memory) or Statistics()
        terrain = _terrain(settings, restart)
        channels = restart.ensemble[-1].channels
        dynamics = load_dynamics(settings.model, settings.weights, channels, settings.device)
        del restart

        def filtered(cycle: StoredCycle) -> Filtered:
            background, analysis, spread = (
                state.with_values(state.values.to(settings.device)).select(channels)
                for state in (read_state(cycle, name) for name in (BACKGROUND, ANALYSIS, SPREAD))
            )
            if settings.model in _WAVELESS:
                # Most of what initialisation changed in the analysis, it would in the background.
                analysis.values.add_(background.values - initialised(background, terrain).values)
            fine = Filtered(background, analysis, spread, pq.read_table(cycle.file(FEEDBACK)))
            return coarsened(fine, dynamics.grid_for(analysis))

        history = [filtered(cycle) for cycle in cycles]
        terms = []
        if settings.analysis.decoder or settings.method in ("latent-3dvar", "latent-4dvar"):
            terms = [load_decoder(settings.analysis.decoder, channels).to(settings.device).about]
        increments = corrections(history, θ, terrain, dynamics, terms, settings.window)
        increments = [state.with_values(state.values.cpu()) for state in increments]
        shrinkages = _shrinkages(increments, [cycle.spread for cycle in history])
    return [Correction(*pair, terrain) for pair in zip(increments, shrinkages, strict=True)]


def _shrinkages(increments: Sequence[State], spreads: Sequence[State]) -> list[State]:
    """A smoother's error is uncorrelated with its correction of the filter.

    So its variance is the filter's less that of the corrections, which many of them estimate.
    """
    removed, before = (
        torch.cat([resample(x.values.square(), x.grid, _POOLS).cpu() for x in states])
        for states in (increments, spreads)
    )
    shrinkages = []
    for k, like in enumerate(increments):
        nearby = slice(max(k - _NEARBY, 0), k + _NEARBY + 1)
        left = 1 - removed[nearby].sum(0) / before[nearby].sum(0).clamp(min=1e-30)
        factor = left.clamp(min=_LEAST_VARIANCE).sqrt()[None]
        shrinkages.append(State(factor, _POOLS, like.channels, like.time))
    return shrinkages


def published(cycle: StoredCycle, correction: Correction | None) -> tuple[State, State]:
    """The state and its spread. The analysis is initialised already, and its correction is now."""
    whole, spread = read_state(cycle, ANALYSIS), read_state(cycle, SPREAD)
    if correction is None:
        return whole, spread
    analysis, shrinkage = whole.select(correction.increment.channels), correction.shrinkage
    increment = resampled(correction.increment, whole.grid)
    state = analysis.with_values(analysis.values + increment.values)
    state = bound_humidity(initialised(mend_poles(state), correction.terrain, analysis, True))
    health.check(state, "reanalysis")
    spread = spread.select(shrinkage.channels)
    spread.values.mul_(resample(shrinkage.values, shrinkage.grid, spread.grid))
    return with_analysis(whole, state), spread


def read_state(cycle: StoredCycle, name: str) -> State:
    archive = open_archive(cycle.file(name), spread=name == SPREAD, carried=True)
    return as_state(archive.read(cycle.time, archive.stored_at(cycle.time)))


def _restart_near(cycle: StoredCycle) -> Restart:
    """The next that its run has kept. What a run has learned changes slowly."""
    later = [other for other in list_cycles(cycle.path.parent) if other.time >= cycle.time]
    return next((other for other in later if (other.path / RESTART).exists()), later[-1]).restart()


def _terrain(settings: CycleSettings, restart: Restart) -> Terrain:
    """The run's, on its state's grid."""
    grid = (restart.control or restart.ensemble)[-1].grid
    if "terrain" in restart.memory:
        return Terrain(grid, *restart.memory["terrain"].numpy())
    named = read_terrain([settings.terrain], grid) if settings.terrain else None
    return (named or load_terrain()).on(grid)


@contextmanager
def single_threaded() -> Iterator[None]:
    """So that sums round alike wherever a window runs."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
