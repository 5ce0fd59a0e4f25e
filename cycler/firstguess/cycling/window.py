"""A window of 4D-Var, from what a filter's cycles leave behind."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from scipy.linalg import toeplitz
from torch import Tensor

from firstguess.analysis.hybrid import Problem
from firstguess.analysis.solver import rough_inverse
from firstguess.analysis.window import Step, Window, smooth
from firstguess.config.window import WindowSettings
from firstguess.core.moisture import bound_humidity
from firstguess.core.regrid import mend_poles, resample
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.basis import basis_for, proportion
from firstguess.covariance.modes import LENGTHS_KM, Source
from firstguess.covariance.observation import ObsErrors
from firstguess.covariance.static import Static
from firstguess.covariance.statistics import Statistics
from firstguess.covariance.term import Covariance, Product
from firstguess.forecast.learned import MOIST
from firstguess.forecast.tangent import Dynamics
from firstguess.forecast.transport import Resampler
from firstguess.observing.operator import ObsOperator
from firstguess.observing.space import ObsSpace, observation_space
from firstguess_obsproc import types
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, optional

# The filter inflates its members. A window does not, so its balanced modes need so many times the
# variance that the filter has learned. So do those up to this length, whose errors grow fastest.
_BALANCED, _SHORT, _SHORT_KM = 3.0, 2.0, 500
# A model repeats its errors: this share of their variance lasts, and fades by e in so long.
_LASTING, _LIFETIME = 0.5, timedelta(hours=48)
_PREDICTABLE = timedelta(hours=57)  # in which the tangent forgets a change by e
# Of the start's variance. Static modes do not know which errors grow, and so give them too much.
_START = 0.3
_ITERATIONS = 10
_PRODUCTS = 2  # in each time's rough solve
# A correction's weight is 1 where the filter's spread is so many times what a forecast adds.
_EVEN_RATIO, _WEIGHTS = 2.0, (0.5, 1.3)
# Of that weight. The first state has no reports to fit, and the last has none after it.
_FIRST_SHARE, _LAST_SHARE = 0.5, 0.75


@dataclass(frozen=True)
class Filtered:
    """One cycle of a filter. The states have one member, and the analysed channels."""

    background: State
    analysis: State  # the next background was forecast from it
    spread: State  # of the analysis
    feedback: pa.Table


def resampled(state: State, grid: Grid) -> State:
    """Between the state's grid and the window's, without the smoothing of `regrid`."""
    if grid == state.grid:
        return state
    values = Resampler(state.grid, grid).planes(state.values)
    return mend_poles(replace(state, values=values, grid=grid))


def coarsened(cycle: Filtered, grid: Grid) -> Filtered:
    """With only the reports that were used."""
    background, analysis = (resampled(x, grid) for x in (cycle.background, cycle.analysis))
    spread = analysis.with_values(resample(cycle.spread.values, cycle.spread.grid, grid))
    used = cycle.feedback.filter(pc.equal(cycle.feedback["fate"], "used"))
    return Filtered(bound_humidity(background), bound_humidity(analysis), spread, used)


def corrections(
    cycles: Sequence[Filtered],
    θ: Statistics,
    terrain: Terrain,
    dynamics: Dynamics,
    terms: Sequence[Callable[[State], Covariance]],
    settings: WindowSettings,
) -> list[State]:
    """Of each analysis of `coarsened` cycles. `terms` join the static modes in Q.

    Where the filter's spread is hardly above what one forecast adds, its members know as much as
    the window, and the mean of the two is best. Where it is far above, the window falls short,
    for its tangent is damped.
    """
    start, θ = cycles[0].analysis, replace(θ, ensemble_odds=-30)  # A window has no members.
    static = Static(basis_for(start.grid, start.channels), terrain, start)
    spread = torch.cat([cycle.spread.values for cycle in cycles[:-1]]).mean(0, keepdim=True)
    window = _window(cycles, static, start.with_values(spread), θ, dynamics, terms)
    states = smooth(window, settings.loops, settings.iterations or _ITERATIONS)

    ratio = spread / static.variance(θ).sqrt().clamp(min=1e-30)
    weight = (ratio / _EVEN_RATIO).sqrt().clamp(*_WEIGHTS)
    # The tangent has no rain, and carries moisture poorly.
    weight[0, [channel.variable in MOIST for channel in start.channels]] = min(_WEIGHTS)
    shares = [_FIRST_SHARE, *[1] * (len(cycles) - 2), _LAST_SHARE]
    return [
        state.with_values(share * weight * (state.values - cycle.analysis.values))
        for state, cycle, share in zip(states, cycles, shares, strict=True)
    ]


def _window(
    cycles: Sequence[Filtered],
    static: Static,
    spread: State,
    θ: Statistics,
    dynamics: Dynamics,
    terms: Sequence[Callable[[State], Covariance]],
) -> Window:
    start, later = cycles[0].analysis, cycles[1:]
    Pa = np.asarray(_START * static.inheriting(cycles[0].spread, θ).inherited)
    # The steps share one set of modes, and each scales its moisture and pressure.
    scales = torch.stack([proportion(cycle.background) for cycle in later])
    scales /= proportion(start).clamp(min=1e-12)
    rough = static.inheriting(spread, θ)
    B = rough.product(θ)
    steps = [_step(x, rough, _scaled(B, scale), θ) for x, scale in zip(later, scales, strict=True)]

    modes = static.basis.modes
    boost = np.where(modes.source == Source.BALANCED, _BALANCED, 1).astype(np.float32)
    boost[np.take(LENGTHS_KM, modes.length) <= _SHORT_KM] *= _SHORT
    added = static.synthesiser.product(boost * static.added(θ))
    further = [[make(cycle.background).product(θ) for make in terms] for cycle in later]
    interval = later[0].analysis.time - start.time
    apart = toeplitz(np.arange(len(later))) * (interval / _LIFETIME)
    in_time = torch.tensor(np.where(apart, _LASTING * np.exp(-apart), 1)).to(start.values)

    def Q(gradients: Tensor) -> Tensor:
        errors: Tensor = torch.tensordot(in_time, scales * gradients, 1)
        for k, products in enumerate(further):
            errors[k] = scales[k] * added(errors[k]) + sum(term(gradients[k]) for term in products)
        return errors

    predictable = math.exp(-interval / _PREDICTABLE)
    return Window(start, static.synthesiser.product(Pa), steps, Q, dynamics.about, predictable)


def _scaled(product: Product, scale: Tensor) -> Product:
    return lambda fields: scale * product(scale * fields)


def _step(cycle: Filtered, rough: Static, B: Product, θ: Statistics) -> Step:
    if not len(cycle.feedback):
        H = ObsOperator(Observations.concatenate([]), rough.terrain)
        none = rough.mean.values.new_zeros(0)
        return Step(cycle.background, cycle.analysis, H, none, *[torch.zeros_like] * 3)
    obs = _observation_space(cycle, rough.terrain, θ)
    cost, innovation = Problem(BackgroundErrors(rough), obs, 0).cost(θ, obs.weight)
    shared = [part.gram for name, part in cost.G.items() if name != rough.name]
    R, inverse = _sum([cost.error.square().mul, *shared]), rough_inverse(cost, _PRODUCTS)
    return Step(cycle.background, cycle.analysis, obs.H, innovation, R, B, inverse)


def _observation_space(cycle: Filtered, terrain: Terrain, θ: Statistics) -> ObsSpace:
    """With the filter's bias, error and heavy-tailed weight for each report."""
    used = cycle.feedback
    omb, spread, expected = (
        np.asarray(used[name], float) for name in ("omb", "spread", "expected")
    )
    # The first release gave no weights.
    weight = np.asarray(used["weight"], float) if "weight" in used.column_names else 1 + 0 * omb
    table = _observations(used.select(range(used.column_names.index("fate"))))
    learned = np.sqrt((expected**2 - spread**2).clip(min=1e-6 * expected**2))
    error = learned * table.error / ObsErrors(table).total(θ.reports)  # before any learning
    table = replace(table, value=omb.astype(np.float32), error=error.astype(np.float32))
    return observation_space(table, weight, spread, cycle.background, terrain)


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
