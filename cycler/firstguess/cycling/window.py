"""A window of 4D-Var, from what a filter's cycles leave behind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from firstguess.analysis.hybrid import Problem
from firstguess.analysis.solver import rough_inverse
from firstguess.analysis.window import Step, Window
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.basis import basis_for
from firstguess.covariance.modes import Source
from firstguess.covariance.observation import ObsErrors
from firstguess.covariance.static import Static
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.term import Covariance, Product
from firstguess.forecast.tangent import Dynamics
from firstguess.observing.operator import ObsOperator
from firstguess.observing.space import ObsSpace, observation_space
from firstguess_obsproc import types
from firstguess_obsproc.observations import Observations, optional

# The filter inflates its members, and repeats their added errors for a day. A window does neither,
# so its balanced modes need so many times the variance that the filter has learned.
_BALANCED = 4.0
# Of the start's variance. Static modes do not know which errors grow, and so give them too much.
_START = 0.3
_PRODUCTS = 2  # in each time's rough solve


@dataclass(frozen=True)
class Filtered:
    """One cycle of a filter. The states have one member, and the ensemble's grid and channels."""

    background: State
    analysis: State  # the next background was forecast from it
    spread: State  # of the analysis
    feedback: pa.Table


def window_of(
    cycles: Sequence[Filtered],
    θ: Statistics,
    terrain: Terrain,
    dynamics: Dynamics,
    terms: Sequence[Callable[[State], Covariance]],
) -> Window:
    """It starts at the first cycle's analysis. `terms` join the static modes in Q."""
    start, θ = cycles[0].analysis, replace(θ, ensemble_odds=-30)  # It has no members.
    basis, steps = basis_for(start.grid, start.channels), []
    boost = np.where(basis.modes.source == Source.BALANCED, _BALANCED, 1).astype(np.float32)
    for last, cycle in pairwise(cycles):
        B = Static(basis, terrain, cycle.background).inheriting(last.spread, θ)
        Q = [B.synthesiser.product(boost * B.added(θ))]
        Q += [make(cycle.background).product(θ) for make in terms]
        steps.append(_step(cycle, B, _sum(Q), θ))
    Pa = Static(basis, terrain, start).inheriting(cycles[0].spread, θ)
    return Window(start, Pa.synthesiser.product(np.asarray(_START * Pa.inherited)), steps, dynamics)


def _step(cycle: Filtered, B: Static, Q: Product, θ: Statistics) -> Step:
    used = cycle.feedback.filter(pc.equal(cycle.feedback["fate"], "used"))
    if not len(used):
        H, none = ObsOperator(Observations.concatenate([]), B.terrain), B.mean.values.new_zeros(0)
        return Step(cycle.background, cycle.analysis, Q, H, none, *[torch.zeros_like] * 3)
    obs = _observation_space(used, B, θ)
    cost, innovation = Problem(BackgroundErrors(B), obs, 0).cost(θ, obs.weight)
    shared = [part.gram for name, part in cost.G.items() if name != B.name]
    R, inverse = _sum([cost.error.square().mul, *shared]), rough_inverse(cost, _PRODUCTS)
    return Step(cycle.background, cycle.analysis, Q, obs.H, innovation, R, B.product(θ), inverse)


def _observation_space(used: pa.Table, B: Static, θ: Statistics) -> ObsSpace:
    """With the filter's bias, error and heavy-tailed weight for each report."""
    omb, spread, expected = (
        np.asarray(used[name], float) for name in ("omb", "spread", "expected")
    )
    # The first release gave no weights.
    weight = np.asarray(used["weight"], float) if "weight" in used.column_names else 1 + 0 * omb
    table = _observations(used.select(range(used.column_names.index("fate"))))
    learned = np.sqrt((expected**2 - spread**2).clip(min=1e-6 * expected**2))
    error = learned * table.error / ObsErrors(table).total(θ.reports)  # before any learning
    table = replace(table, value=omb.astype(np.float32), error=error.astype(np.float32))
    return observation_space(table, weight, spread, B.mean, B.terrain)


def _observations(table: pa.Table) -> Observations:
    """The reverse of `to_arrow`."""
    codes = {variable.name: code for code, variable in types.variables().items()}
    columns = {}
    for name in set(table.column_names) - {"station", "variable"}:
        column = table[name]
        if column.null_count:
            blank = optional()[name].item()
            column = column.fill_null(blank.decode() if isinstance(blank, bytes) else blank)
        columns[name] = column.to_numpy()
    index = pc.index_in(table["variable"], pa.array(list(codes))).to_numpy()
    columns["variable"] = np.take(list(codes.values()), index)
    return Observations.of(station=table["station"].combine_chunks(), **columns)


def _sum(parts: Sequence[Product]) -> Product:
    return lambda x: reduce(Tensor.add, (part(x) for part in parts))
