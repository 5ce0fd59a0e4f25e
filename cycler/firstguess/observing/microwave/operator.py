"""From a state's columns to brightness temperatures, and their derivatives back again."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from firstguess.core.mapping import Map
from firstguess.observing.microwave import sea
from firstguess.observing.microwave.absorption import EDGES, tabulate
from firstguess.observing.microwave.sounder import Sounder, SounderChannel
from firstguess_kernels.backend import side_by_side
from firstguess_kernels.occultation.column import extension, levels_of
from firstguess_kernels.radiance import Surface, Table, transfer
from firstguess_kernels.transfers import uploaded

_DRIEST, _STRATOSPHERIC_Q = 1e-6, 3e-6  # kg/kg
_ROWS = {"cpu": 8192, "cuda": 2**18}  # members times columns, at a time


class Columns(NamedTuple):
    """The surface's fields broadcast to (..., column). A NaN spoils its own column and no other.

    Levels under the ground need sensible values too. The lowest level's hold beneath it.
    """

    pressure: Tensor  # (level,), Pa, lowest level first; best left on the host
    t: Tensor  # (..., column, level), K
    q: Tensor  # likewise, kg/kg; less than 1e-6 counts as that
    surface_pressure: Tensor  # Pa
    skin_temperature: Tensor  # K
    wind_speed: Tensor | None  # at 10 m, m/s; None for a flat sea
    sea: Tensor  # (column,), true on open water
    emissivity: Tensor | float = 0.95  # of a mirror elsewhere; broadcasts to (column, channel)


class Jacobian(NamedTuple):
    """Derivatives by the fields of `Columns`, and then three shares that sum to 1."""

    t: Tensor  # (..., column, channel, level)
    q: Tensor  # likewise
    surface_pressure: Tensor  # (..., column, channel), as are the others but `weight`
    skin_temperature: Tensor
    wind_speed: Tensor
    emissivity: Tensor  # at sea too
    weight: Tensor  # (..., column, channel, level): the weighting function, summed to the levels
    weight_above: Tensor  # its sum above the highest level
    transmittance: Tensor  # from the surface to space


class Simulated(NamedTuple):
    value: Tensor  # (..., column, channel), K
    jacobian: Jacobian | None


class _Layers(NamedTuple):
    """The kernel's layers, as affine maps (layer, level) and (layer, 1) of a state's levels.

    Temperature and ln q are linear in ln p. Above the top, the air is that of the occultations.
    """

    t: Tensor
    t_offset: Tensor
    log_q: Tensor
    log_q_offset: Tensor
    share: Tensor  # (layer, level + 1): whose weight a layer's is; the last is the air's above

    @classmethod
    def of(cls, levels: tuple[float, ...], like: Tensor) -> _Layers:
        added, offset, by_top = (np.array(part) for part in extension(levels[-1]))
        height, count = -np.log([*levels, *added]), len(levels)
        # A layer takes its mean, so that no level of a fine state falls between two layers.
        within = -np.log(np.linspace(EDGES[:-1], EDGES[1:], 17)[1::2])
        hats = np.stack([np.interp(within, height, x).mean(0) for x in np.eye(len(height))], 1)
        given, beyond = hats[:, :count], hats[:, count:]
        t = given + np.outer(beyond @ by_top[0], np.eye(count)[-1])
        log_q_offset = beyond.sum(1, keepdims=True) * math.log(_STRATOSPHERIC_Q)
        above = ((levels[-1] - EDGES[:-1]) / np.diff(EDGES)).clip(0, 1)[:, None]
        beneath = given + np.outer(beyond.sum(1), np.eye(count)[-1])
        share = np.hstack([beneath * (1 - above), above])
        return cls._make(uploaded(like, t, beyond @ offset[0][:, None], given, log_q_offset, share))


def simulate(
    columns: Columns,
    sounder: Sounder,
    channels: Iterable[int],
    zenith: Tensor,
    jacobian: bool = False,
    mapper: Map = map,
) -> Simulated:
    """What these channels, by number, see of each column at its zenith angle (column,).

    The columns go through `mapper` in blocks, whose size does not depend on it.
    """
    t, chosen = columns.t, sounder.select(channels)
    if not chosen:
        raise ValueError("no channel is asked for")
    _check(columns, zenith)
    *leading, count, levels = t.shape
    members, rough = math.prod(leading), columns.wind_speed is not None
    air = [x.to(t).reshape(members, count, levels) for x in (t, columns.q)]
    wind = t.new_zeros(()) if columns.wind_speed is None else columns.wind_speed
    ground = [
        x.to(t).expand(t.shape[:-1]).reshape(members, count)
        for x in (columns.surface_pressure, columns.skin_temperature, wind)
    ]
    given = columns.emissivity
    given = given.to(t) if isinstance(given, Tensor) else t.new_full((), given)
    view = [
        zenith.to(t).deg2rad().sin()[None] ** 2,
        columns.sea.to(t.device, torch.bool).expand(1, count),
        given.expand(1, count, len(chosen)),
    ]

    rows = _ROWS.get(t.device.type, _ROWS["cpu"]) // (4 if jacobian else 1)
    step = max(rows // max(members, 1), 1)
    blocks = [x.detach().split(step, 1) for x in (*air, *ground, *view)]
    block = partial(
        _block, chosen, sounder.sine_ratio, levels_of(columns.pressure), rough, jacobian
    )
    if mapper is map or count <= step:
        results = side_by_side(t, [partial(block, *fields) for fields in zip(*blocks, strict=True)])
    else:  # A view would take its whole tensor along.
        results = list(mapper(block, *((x.clone() for x in field) for field in blocks)))
    wholes = (torch.cat(pieces, 1) for pieces in zip(*results, strict=True))
    value, *derivatives = (x.view(*leading, *x.shape[1:]) for x in wholes)
    return Simulated(value, Jacobian(*derivatives) if jacobian else None)


def _check(columns: Columns, zenith: Tensor) -> None:
    shape, ground = (len(zenith), len(columns.pressure)), columns.surface_pressure
    if columns.t.shape[-2:] != shape or columns.q.shape != columns.t.shape:
        raise ValueError(f"t and q need the shape (..., {shape[0]}, {shape[1]})")
    faults = (zenith.abs() >= 90).any(), ((ground < 2e4) | (ground > 1.2e5)).any()
    too_steep, not_pascals = torch.stack([x.to(columns.t.device) for x in faults]).tolist()
    if too_steep:
        raise ValueError("zenith angles must be less than 90 degrees")
    if not_pascals:
        raise ValueError("surface pressures must be in Pa, from 20,000 to 120,000")
    if columns.pressure.max() < 2e4:
        raise ValueError("the levels must be in Pa, and reach down to 20,000 or more")


@lru_cache(32)
def _tables(
    channels: tuple[SounderChannel, ...],
    levels: tuple[float, ...],
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Table, _Layers]:
    """Each process and device makes them once."""
    like = torch.empty(0, dtype=dtype, device=device)
    return Table._make(uploaded(like, *tabulate(channels))), _Layers.of(levels, like)


def _block(
    channels: tuple[SounderChannel, ...], sine_ratio: float, levels: tuple[float, ...], windy: bool,
    jacobian: bool, *fields: Tensor,
) -> list[Tensor]:  # fmt: skip
    """The value and any `Jacobian`. They and the fields are (member, column, ...)."""
    t, q, pressure, skin, wind, (sine_squared,), (water,), (given,) = fields
    coefficients = water * sea.coefficients(channels, sine_squared, sine_ratio, windy)
    coefficients[0] += torch.where(water, 0, given.T)
    view = coefficients, sine_squared, water & windy
    table, layers = _tables(channels, levels, t.dtype, t.device)
    results = _through(table, layers, *view, jacobian, t, q, pressure, skin, wind)
    return [x.movedim(-1, 0).unflatten(0, skin.shape).contiguous() for x in results]


def _through(
    table: Table, layers: _Layers, coefficients: Tensor, sine_squared: Tensor, rough: Tensor,
    jacobian: bool, t: Tensor, q: Tensor, pressure: Tensor, skin: Tensor, wind: Tensor,
) -> list[Tensor]:  # fmt: skip
    """For fields (member, column, ...): the value and any `Jacobian`, as (channel, ..., row)."""
    t, q, wind = t.flatten(0, 1).T, q.flatten(0, 1).T, torch.where(rough, wind, 0)
    layer_t = torch.addmm(layers.t_offset, layers.t, t)
    layer_q = torch.addmm(layers.log_q_offset, layers.log_q, q.clamp(min=_DRIEST).log()).exp_()
    calm, growth = sea.STRETCH
    stretch = torch.where(rough, calm + growth * wind.clamp(max=sea.STRONGEST_WIND), 1)
    surface = Surface._make(
        x.flatten() for x in (pressure, skin, stretch, sine_squared.expand_as(skin))
    )
    coefficients = coefficients[:, :, None]  # (term, channel, member, column)
    emissivity = (coefficients * sea.terms(skin, wind)[:, None]).sum(0).flatten(1)
    value, slope = transfer(table, layer_t, layer_q, surface, emissivity, jacobian)
    if slope is None:
        return [value]

    e_by_skin, e_by_wind = (x.flatten(1) for x in sea.slopes(coefficients, skin, wind))
    stretch_by_wind = growth * (rough & (wind < sea.STRONGEST_WIND)).flatten().to(t)
    weight = layers.share.T @ slope.weight
    derivatives = Jacobian(
        t=layers.t.T @ slope.by_t,
        q=layers.log_q.T @ (slope.by_q * layer_q) * torch.where(q < _DRIEST, 0, 1 / q),
        surface_pressure=slope.by_pressure,
        skin_temperature=slope.by_temperature + slope.by_emissivity * e_by_skin,
        wind_speed=slope.by_stretch * stretch_by_wind + slope.by_emissivity * e_by_wind,
        emissivity=slope.by_emissivity,
        weight=weight[:, :-1],
        weight_above=weight[:, -1],
        transmittance=slope.transmittance,
    )
    return [value, *derivatives]
