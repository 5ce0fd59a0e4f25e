"""The observation space: the innovations that are used, and the superobs that they make."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from torch import Tensor

from firstguess.core.regrid import solve_grid
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.observing.instruments import assess
from firstguess.observing.observed import Observed
from firstguess.observing.operator import ObsOperator
from firstguess.observing.varbc import Correction
from firstguess_kernels.sparse import Sparse
from firstguess_kernels.transfers import uploaded
from firstguess_obsproc import superobs, types
from firstguess_obsproc.channels import levels_of
from firstguess_obsproc.grid import Floats, cartesian
from firstguess_obsproc.groups import Index, group_numbers
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import station_codes

_TYPICAL_KM, _TYPICAL_DEPTH = 600.0, 0.5  # over which the background's error changes
_LOUDEST = 3  # reports that one station counts for, in one superob


@dataclass(frozen=True, eq=False)
class ObsSpace:
    """Tensors have the shape (report,), and are on the run's device."""

    table: Observations  # of the reports, on the host
    H: ObsOperator  # of the superobs
    background: State  # that H is linearised about
    averaging: csr_array  # (superob, report), by the errors before any learning
    innovation: Tensor  # less its bias
    superob: Tensor
    weight: Tensor  # of its precision; under 1 if its buddies doubt it
    temporal_error: Tensor  # of representativeness, if it is from before the window
    offset: Tensor  # from its superob, in the errors' typical lengths
    learning_weight: Tensor  # under 1 if its station crowds its superob
    correction: Correction | None = None  # of the biases that the solve refines

    def total(self, values: Tensor) -> Tensor:
        """Sums (superob,) of values (report,)."""
        return self._summing @ values

    def merged(self, error: Tensor, correlation: Tensor | float) -> tuple[Tensor, Tensor]:
        """Each report's share in its superob, by precision, and the superobs' errors.

        The errors in a superob are correlated, so a crowd of reports never makes a perfect one.
        """
        share = error**-2 / self.total(error**-2)[self.superob]
        shared = self.total(share * error * correlation**0.5)
        independent = self.total((share * error).square() * (1 - correlation))
        return share, (shared.square() + independent).sqrt()

    def observed(self, error: Tensor, weight: Tensor, mean: State) -> Observed:
        """The superobs for a filter whose members have this mean, given the reports' errors."""
        error = (error / weight.sqrt()).hypot(self.temporal_error)
        share, error = self.merged(error, superobs.SHARED_ERROR)
        value = self.total(share * self.innovation) + self.H.at(mean)[0]
        # A superob is as sound as the best of its reports.
        best = torch.zeros_like(value).scatter_reduce_(0, self.superob, weight, "amax")
        lat, lon, pressure = uploaded(value, self.H.table.lat, self.H.table.lon, self.H.pressure)
        deep = types.look_up(self.H.table.variable, lambda v: v.place == "column")
        return Observed(self.H.on(mean), value, error, lat, lon, pressure, best, deep)

    @cached_property
    def _summing(self) -> Sparse:
        return Sparse.of(self.averaging.sign())


def observation_space(
    used: Observations, weight: Floats, spread: Floats, background: State, terrain: Terrain
) -> ObsSpace:
    """`used` holds innovations, and `spread` is the background's error at each.

    A superob has one series, layer and cell, and up to six hours. Cells are those of the solve's
    grid aloft, and of the state's at the surface.
    """
    reports, grid = ObsOperator(used, terrain), solve_grid(background.grid)
    box = superobs.boxes(used, grid, levels := levels_of(background.channels))
    if grid != background.grid:  # A valley's station and a summit's must not be merged.
        finer = superobs.boxes(used, background.grid, levels)
        box = np.where(used.surface, box.max(initial=0) + 1 + finer, box)
    box = 8 * box + np.ceil(reports.hours_before_window(background) / 6).clip(max=7).astype(int)
    alone = types.look_up(used.variable, lambda v: not types.type_of(v.code).averaged)
    while True:
        table, superob = superobs.average(used, np.where(alone, -1 - np.arange(len(used)), box))
        # Rounding, or a mean of two brackets, can leave a superob outside its variable's reach.
        lost = ~assess(table, background.channels, terrain).modelled[superob] & ~alone
        if not lost.any():
            break
        alone |= lost
    H, share = ObsOperator(table, terrain), superobs.merge(used.error / weight**0.5, superob)[0]
    averaging = csr_array((share, (superob, np.arange(len(used)))), shape=(len(H), len(used)))

    apart = cartesian(used.lat, used.lon) - cartesian(table.lat, table.lon).take(superob, 0)
    across = np.einsum("ra,ra->r", apart, apart) / max(_TYPICAL_KM, 140 * grid.spacing) ** 2
    rise = (reports.log_pressure - H.log_pressure[superob]) / _TYPICAL_DEPTH
    columns: dict[str, ArrayLike] = {
        "superob": superob,
        "innovation": used.value,
        "weight": weight,
        "temporal_error": spread * np.sqrt(1 - reports.time_correlation(background) ** 2),
        "offset": np.sqrt(across + rise**2),
        "learning_weight": _learning_weights(used, superob),
    }
    tensors = dict(zip(columns, uploaded(background.values, *columns.values()), strict=True))
    return ObsSpace(used, H, background, averaging, **tensors, correction=None)


def _learning_weights(used: Observations, superob: Index) -> Floats:
    weight, crowded = np.ones(len(used)), np.flatnonzero(np.bincount(superob)[superob] > _LOUDEST)
    if len(crowded):
        station = group_numbers(superob[crowded], station_codes(used)[crowded])
        weight[crowded] = np.minimum(1, _LOUDEST / np.bincount(station))[station]
    return weight
