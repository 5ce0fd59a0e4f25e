"""How much each observation changed the error of a later forecast (Langland and Baker 2004).

    e(x)            = |M(x) − reference|², in total energy
    e(xa) − e(xb)   ≈ (xa − xb) · g,  where g = (∇e(xa) + ∇e(xb)) / 2
                    = d · Kᵀ g,       since xa − xb = K d

The last sum has one term for each innovation in d, and that term is the observation's impact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import torch
from torch import Tensor

from firstguess.analysis.hybrid import Fit, Problem
from firstguess.analysis.solver import Tolerance, minimise
from firstguess.core.regrid import mend_poles, resample_adjoint
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.covariance.background import BackgroundErrors
from firstguess.covariance.observation import SuperobErrors
from firstguess.cycling.cycle import solve_mean
from firstguess.cycling.start import Start
from firstguess.cycling.stepping import physical
from firstguess.cycling.system import System
from firstguess.observing.departures import as_array
from firstguess.observing.space import ObsSpace
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.qc import Fate
from firstguess_obsproc.thermo import R_DRY

_KELVIN, _HPA = 270, 1000  # of the norm's reference state
# J/kg for the square of one SI unit, throughout a column.
_ENERGY = dict.fromkeys(("u", "v", "u10m", "v10m"), 0.5)
_ENERGY |= dict.fromkeys(("t", "t2m"), 0.5 * 3.5 * R_DRY / _KELVIN)
_ENERGY["msl"] = 0.5 * R_DRY * _KELVIN / (100 * _HPA) ** 2
_TOLERANCE, _ITERATIONS = Tolerance(0.01), 300


@dataclass(frozen=True)
class Impact:
    """Of one cycle's observations. Errors are in J/kg."""

    table: Observations  # those that the analysis took in
    innovation: Floats
    impact: Floats
    errors: tuple[float, float]  # of the forecasts from the background and from the analysis
    background: State
    increment: State


def impact_of(
    system: System,
    time: datetime,
    previous: Restart,
    observations: Observations,
    files: Sequence[tuple[str, int]],
    reference: State,
) -> Impact:
    """Solves for the analysis as `run_cycle` did, since a run stores neither B nor R."""
    solved = solve_mean(system, time, previous, observations, files, {})
    start, background, B, _, obs, checks, _, fit, _ = solved
    mean = background.mean
    analysis = physical(mean.with_values(mean.values + fit.increment.values))
    (before, slope), (after, other) = (
        forecast_error(system, start, state, reference) for state in (mean, analysis)
    )
    impact = obs.innovation * gain_adjoint(B, obs, fit, (slope + other) / 2)
    table, errors = checks.table[checks.fate == Fate.USED], (before, after)
    return Impact(table, as_array(obs.innovation), as_array(impact), errors, mean, fit.increment)


def in_norm(channels: Channels) -> Channels:
    return tuple(channel for channel in channels if channel.variable in _ENERGY)


def energy(error: State) -> Tensor:
    """Dry total energy, as a mean over the atmosphere's mass.

    A channel stands for the layer that is nearer to it than to its variable's other levels.
    """
    weights = np.zeros(len(error.channels))
    for letter in "uvtm":
        column = sorted(
            (channel.level or _HPA, n)
            for n, channel in enumerate(error.channels)
            if channel.variable in _ENERGY and channel.variable[0] == letter
        )
        levels = np.array([level for level, _ in column]).clip(max=_HPA)
        edges = np.r_[0, (levels[1:] + levels[:-1]) / 2, _HPA]
        weights[[n for _, n in column]] = np.diff(edges) / _HPA
    weights *= [_ENERGY.get(channel.variable, 0) for channel in error.channels]
    rows = torch.tensor(np.outer(weights, error.grid.row_weights))
    return (rows.to(error.values.device) * error.values[0].square().mean(-1)).sum(0).mean()


def forecast_error(
    system: System, start: Start, state: State, reference: State
) -> tuple[float, Tensor]:
    """With its gradient (channel, lat, lon) by the state. The model's known bias is removed."""
    model, interval = system.model, timedelta(hours=system.settings.interval)
    initial, like = state.values.clone().requires_grad_(), start.states.ensemble[-1]
    state = state.with_values(initial)
    while state.time < reference.time:
        lead, state = state.time - like.time, model([state])
        state = mend_poles(state.with_values(state.values.clone()))
        if bias := start.memory.model_bias:
            state = bias.later(lead // interval).removed(state, model.step, interval, like)
    miss = state.select(reference.channels).values - reference.values.to(initial)
    error = energy(reference.with_values(miss))
    return error.item(), torch.autograd.grad(error, initial)[0][0]


def gain_adjoint(B: BackgroundErrors, obs: ObsSpace, fit: Fit, gradient: Tensor) -> Tensor:
    """Kᵀ g = (H B Hᵀ + R)⁻¹ H B g, shared among each superob's reports: (report,)."""
    θ, H = fit.statistics, obs.H.linearised(obs.background)
    cost, _ = Problem(B, obs, _ITERATIONS).cost(θ, fit.weight)
    seen = torch.zeros_like(cost.error)
    # The static term makes its increments on the state's grid, and the others on the ensemble's.
    for term in replace(B.static, mean=obs.background), *B.others:
        control = term.adjoint(resample_adjoint(gradient, term.mean.grid, H.background.grid), θ)
        seen += cost.G[term.name].forward(term.seen_by(H).restricted(control))
    # The solver's tolerance is made for innovations, which are about as large as their errors.
    size = (seen / cost.error).double().square().mean().sqrt().clamp(min=1e-30).item()
    dual = size * minimise(cost, seen / size, None, _ITERATIONS, _TOLERANCE).dual
    share, _ = obs.merged(SuperobErrors(obs).of_reports(θ, fit.weight), 0.0)
    return share * dual[obs.superob]
