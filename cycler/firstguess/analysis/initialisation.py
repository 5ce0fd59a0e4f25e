"""Initialisation: the small change that keeps a forecast from ringing with gravity waves.

1. Heights and temperatures are made hydrostatic.
2. Each column's mass flux is left no divergence but the tide's.
3. The deepest vertical modes are put in nonlinear balance, mostly by the wind (Daley 1978).

It needs no model, and takes each member by itself. The change is found on the solve's grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor

from firstguess.core.moisture import from_relative
from firstguess.core.regrid import mend_poles, regrid, resample, solve_grid
from firstguess.core.spectral import RADIUS, Harmonics, by_wave, harmonics
from firstguess.core.state import State
from firstguess.core.terrain import Terrain
from firstguess.forecast.daily import tide
from firstguess_kernels.transfers import constant, uploaded
from firstguess_obsproc.channels import Channel, Channels, levels_of
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.thermo import GRAVITY, POLAR_CORIOLIS, R_DRY, VIRTUAL

NEEDS = "z, t, u and v on seven levels or more, from 925 to 100 hPa"
_FEWEST, _BOTTOM_HPA, _TOP_HPA = 7, 925, 100
_MASS_TRUNCATION, _BALANCE_TRUNCATION, _MODES = 63, 42, 3
_DENSITY = 1.22  # kg m-3, at sea level
# Changes of height that cost as much as 1 K in step 1, and as 1 m/s in step 3.
_HYDROSTATIC_M, _BALANCE_M = 8.0, 2.2
_PLANETARY = 3  # Longer waves are forced by heating and friction, and need not be in balance.
_UNRESOLVED_K = 3.0  # for each unit of ln p: how far a layer's mean is from that of its two ends
_DEPTH = 0.25  # in ln p, over which the changes of step 1 are correlated


@dataclass(frozen=True)
class _Columns:
    """Fields (level, lat, lon), from the top down."""

    pressure: Floats  # (level,): Pa
    z: Tensor
    t: Tensor
    u: Tensor
    v: Tensor
    q: Tensor


class _Ground(NamedTuple):
    """Fields (lat, lon)."""

    height: Tensor  # m
    tide: Tensor  # of surface pressure, in Pa
    rising: Tensor  # its tendency, in Pa/s


def whole_levels(channels: Channels) -> list[int]:
    """Those that have z, t, u and v; or none, if they are too few to stand for a column."""
    levels = [p for p in levels_of(channels) if all(Channel(v, p) in channels for v in "ztuv")]
    enough = len(levels) >= _FEWEST and levels[0] <= _TOP_HPA and levels[-1] >= _BOTTOM_HPA
    return levels if enough else []


def initialised(
    state: State, terrain: Terrain, background: State | None = None, balanced: bool = False
) -> State:
    """The state itself, if its channels lack what `NEEDS` says.

    A good `background` only seems not to be hydrostatic, because it has few levels, so that much is
    kept. If it is `balanced` too, only the increment is initialised (Ballish et al. 1992).
    """
    if not whole_levels(state.channels):
        return state
    time, grid, half = state.time, solve_grid(state.grid), timedelta(minutes=30)
    rising = (tide(time + half, grid) - tide(time - half, grid)) / 3600
    ground = _Ground(*uploaded(state.values, terrain.on(grid).height, tide(time, grid), rising))
    kept = _change(regrid(background, grid), ground, balanced) if background else 0
    values = torch.empty_like(state.values)
    for member, given in zip(values, state.values, strict=True):
        change = _change(regrid(state.with_values(given[None]), grid), ground) - kept
        torch.add(given, resample(change, grid, state.grid), out=member)
    return mend_poles(state.with_values(values))


def _change(state: State, ground: _Ground, all_steps: bool = True) -> Tensor:
    """(channel, lat, lon), for one member: by all the steps, or by the first."""
    levels, values = whole_levels(state.channels), state.values[0]
    index = {v: [state.channels.index(Channel(v, level)) for level in levels] for v in "ztuv"}
    humidity = torch.stack([_humidity(state, level) for level in levels])
    fields = {variable: values[constant(channels, values)] for variable, channels in index.items()}
    before = _Columns(100.0 * np.array(levels), q=humidity, **fields)
    after = _hydrostatic(before, ground.height)
    if all_steps:
        sphere = harmonics(state.grid, _MASS_TRUNCATION, values.device)
        mass = _layer_masses(before, ground.height)
        for step in (_mass_conserving, _balanced, _mass_conserving):
            after = step(after, mass, sphere, ground)

    change = torch.zeros_like(values)
    for variable, channels in index.items():
        change[constant(channels, values)] = getattr(after, variable) - getattr(before, variable)
    for number, channel in enumerate(state.channels):
        if channel.variable in ("msl", "sp"):
            change[number] = _DENSITY * change[index["z"][-1]]
    return change


def _humidity(state: State, level: int) -> Tensor:
    fields = dict(zip(state.channels, state.values[0].unbind(), strict=True))
    t, q, r = (fields.get(Channel(variable, level)) for variable in "tqr")
    assert t is not None
    if q is None:
        return torch.zeros_like(t) if r is None else from_relative(r, t, 100.0 * level)
    return q


def _hydrostatic(x: _Columns, ground: Tensor) -> _Columns:
    """The least change of z and t that gives each layer the thickness of its mean temperature."""
    log_p, levels = np.log(x.pressure), np.eye(len(x.pressure))
    by_z = (levels[:-1] - levels[1:]) / (R_DRY * np.diff(log_p))[:, None]
    by_t = -(levels[:-1] + levels[1:]) / 2
    residual = _mix(by_z, x.z - x.z[-1]) + _mix(by_t, x.t * (1 + VIRTUAL * x.q))  # K
    residual *= x.z[:-1] > GRAVITY * ground  # Below the ground, levels follow a convention.
    unresolved = np.diag(np.square(_UNRESOLVED_K * np.diff(log_p)))

    b_t = np.exp(-np.abs(log_p[:, None] - log_p) / _DEPTH)
    # Barometers know the lowest height best, so it stays.
    b_z = (GRAVITY * _HYDROSTATIC_M) ** 2 * (b_t - np.outer(b_t[-1], b_t[-1]))
    inverse = np.linalg.inv(by_z @ b_z @ by_z.T + by_t @ b_t @ by_t.T + unresolved)
    z, t = (_mix(b @ by.T @ inverse, residual) for b, by in ((b_z, by_z), (b_t, by_t)))
    return replace(x, z=x.z - z, t=x.t - t)


def _mass_conserving(x: _Columns, mass: Tensor, sphere: Harmonics, ground: _Ground) -> _Columns:
    """Add one divergent wind to the whole column, so that only the tide changes its mass."""
    wanted, total = -sphere.analyse(ground.rising), mass.sum(0)
    u, v = x.u, x.v
    for _ in range(2):  # The first correction has small scales over mountains.
        _, divergence = sphere.vorticity_and_divergence((mass * u).sum(0), (mass * v).sum(0))
        east, north = sphere.wind(torch.zeros_like(wanted), wanted - divergence)
        u, v = u + east / total, v + north / total
    return replace(x, u=u, v=v)


def _balanced(x: _Columns, mass: Tensor, sphere: Harmonics, ground: _Ground) -> _Columns:
    """The least change of vorticity and height that stops the deep modes' divergence growing."""
    usual, modes = _vertical_modes(tuple(x.pressure))
    # Air below the ground counts for nothing.
    share = mass.minimum(constant(usual, mass)[:, None, None]) / usual.sum()
    acceleration = _acceleration(x, mass, sphere, ground.tide)
    east, north = (_mix(modes.T, share * part) for part in acceleration)
    _, tendency = sphere.vorticity_and_divergence(east, north)

    gain = constant(_balance_gain(sphere.truncation), mass)
    vorticity, geopotential = by_wave(gain, -tendency).chunk(2, -2)
    u, v = sphere.wind(vorticity, torch.zeros_like(vorticity))
    z = sphere.synthesise(geopotential)
    warming = -np.gradient(modes, np.log(x.pressure), axis=0) / R_DRY
    x = replace(x, z=x.z + _mix(modes, z), t=x.t + _mix(warming, z))
    return replace(x, u=x.u + _mix(modes, u), v=x.v + _mix(modes, v))


def _acceleration(
    x: _Columns, mass: Tensor, sphere: Harmonics, tide: Tensor
) -> tuple[Tensor, Tensor]:
    """∂u/∂t and ∂v/∂t without friction, and without the tide, which is not in balance."""
    vorticity, divergence = map(sphere.synthesise, sphere.vorticity_and_divergence(x.u, x.v))
    vorticity += constant(POLAR_CORIOLIS * np.sin(np.radians(sphere.grid.lat)), mass)[:, None]
    overhead = np.tri(len(mass)) - np.eye(len(mass)) / 2
    omega = _mix(-overhead, divergence * mass)
    by_pressure = np.asarray(np.gradient(np.eye(len(mass)), x.pressure, axis=0))

    energy = x.z - x.z.mean((1, 2), keepdim=True) + (x.u.square() + x.v.square()) / 2
    energy -= tide / _DENSITY
    east, north = sphere.gradient(sphere.analyse(energy))
    return (
        vorticity * x.v - east - omega * _mix(by_pressure, x.u),
        -vorticity * x.u - north - omega * _mix(by_pressure, x.v),
    )


@lru_cache(maxsize=2)
def _balance_gain(truncation: int) -> Floats:
    """B Cᵀ (C B Cᵀ + R)⁻¹ (m, 2 n, n), where C (ζ, Φ) = ∇·(f ∇ψ) − ∇²Φ is the linear balance."""
    gain = np.zeros((truncation + 1, 2, truncation + 1, truncation + 1))
    top = min(truncation, _BALANCE_TRUNCATION)
    for m in range(top + 1):
        waves = slice(max(m, 1), top + 1)
        n = np.arange(top + 1.0)[waves]
        laplacian = n * (n + 1) / RADIUS**2
        link = POLAR_CORIOLIS * np.sqrt((n**2 - m**2) / (4 * n**2 - 1))  # of n with n − 1
        turning = np.diag((link * (n + 1) / n)[1:], -1) + np.diag((link * (n - 1) / n)[1:], 1)
        c = np.hstack([turning, np.diag(laplacian)])
        b = np.r_[laplacian, np.full(len(n), (GRAVITY * _BALANCE_M) ** 2)]
        r = np.diag(laplacian * GRAVITY * _BALANCE_M * (_PLANETARY / n) ** 2) ** 2
        least = np.linalg.solve((c * b) @ c.T + r, c * b).T.reshape(2, len(n), -1)
        gain[m, :, waves, waves] = np.exp(-((n / _BALANCE_TRUNCATION) ** 8))[:, None] * least
    return gain.reshape(truncation + 1, -1, truncation + 1)


@lru_cache(maxsize=2)
def _vertical_modes(levels: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Of the standard atmosphere: each level's mass in Pa, and the deepest modes (level, mode)."""
    pressure = np.array(levels)
    between = (pressure[1:] + pressure[:-1]) / 2
    mass = np.diff(np.r_[0, between, 101_325])
    t = np.maximum(288 * (between / 101_325) ** 0.19, 215)
    stability = R_DRY * t * (2 / 7 - 0.19 * (t > 215)) / between**2
    difference = np.diff(np.eye(len(pressure)), axis=0)
    stretching = difference.T @ (difference / (stability * np.diff(pressure))[:, None])
    stretching[-1, -1] += _DENSITY  # The ground stays where it is as its pressure changes.
    return mass, eigh(stretching, np.diag(mass))[1][:, :_MODES] * math.sqrt(mass.sum())


def _layer_masses(x: _Columns, ground: Tensor) -> Tensor:
    """Each level's share of the air above the ground, in Pa."""
    log_p = constant(np.log(x.pressure), ground)
    height = x.z / GRAVITY - ground
    below = (height > 0).sum(0, keepdim=True).clamp(1, len(log_p) - 1)
    upper, lower = height.gather(0, below - 1), height.gather(0, below)
    surface = log_p[below - 1].lerp(log_p[below], upper / (upper - lower).clamp(min=1)).exp()
    edges = np.r_[0, (x.pressure[1:] + x.pressure[:-1]) / 2, 110_000]
    return constant(edges, ground)[:, None, None].minimum(surface).diff(dim=0)


def _mix(matrix: Floats, fields: Tensor) -> Tensor:
    """Along the first axis."""
    mixed: Tensor = torch.tensordot(constant(matrix, fields), fields, 1)
    return mixed
