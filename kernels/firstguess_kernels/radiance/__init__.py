"""Microwave radiative transfer through clear air, in layers between fixed pressures.

Each layer is isothermal, and the surface cuts off those beneath it. At each frequency

    T_b = T↑ + Γ [e T_s + (1 − e) T_sky],    T_sky = T↓ (1 − Γ^f) / (1 − Γ) + T_c Γ^f,

where T↑ and T↓ are the air's emission to space and to the surface, Γ is the transmittance between
those, and e the emissivity. A rough surface reflects a path that is f times as long as a mirror's.

Planck's radiance is taken as linear in temperature, with the cosmic T_c raised to suit (Janssen
1993, Atmospheric Remote Sensing by Microwave Radiometry, chapter 1).
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from firstguess_kernels.backend import choose, implementation

# Absorption is tabulated as a polynomial in q and in x = T_REFERENCE / t − 1.
T_REFERENCE = 250.0
Q_TERMS, X_TERMS = 3, 5


class Table(NamedTuple):
    """Layers run from the top down. A channel is the plain mean of a run of frequencies."""

    absorption: Tensor  # (frequency, layer, power of q, power of x): optical depth per Pa
    cosmic: Tensor  # (frequency,), K
    starts: Tensor  # (channel + 1,), int32: each channel's first frequency, and the last one's end
    edges: Tensor  # (layer + 1,), Pa
    curvature: Tensor  # (layer,): sin² of the path's zenith angle there, over that at the surface


class Surface(NamedTuple):
    """Each is (row,)."""

    pressure: Tensor  # Pa
    temperature: Tensor  # K
    stretch: Tensor  # f
    sine_squared: Tensor  # of the zenith angle


class Sensitivity(NamedTuple):
    """Derivatives of the brightness temperature, and where it comes from."""

    by_t: Tensor  # (channel, layer, row), as are the next two
    by_q: Tensor
    weight: Tensor  # the transmittance to space from a layer's top, less that from its bottom
    by_pressure: Tensor  # (channel, row), as are the rest
    by_temperature: Tensor
    by_stretch: Tensor
    by_emissivity: Tensor
    transmittance: Tensor


def transfer(
    table: Table, t: Tensor, q: Tensor, surface: Surface, emissivity: Tensor, jacobian: bool
) -> tuple[Tensor, Sensitivity | None]:
    """Brightness temperatures (channel, row), in K.

    `t` in K and `q` in kg/kg are (layer, row), and `emissivity` is (channel, row). The fast forms
    work in float32.
    """
    layers, channels, rows = len(table.curvature), len(table.starts) - 1, t.shape[-1]
    shapes = t.shape, q.shape, emissivity.shape, *(part.shape for part in surface)
    if shapes != ((layers, rows), (layers, rows), (channels, rows), *[(rows,)] * len(surface)):
        raise ValueError(f"{layers} layers and {channels} channels do not suit the shapes {shapes}")
    like = t if choose(t) == "reference" else t.new_empty(0).float()
    table = Table._make(x.to(like) if x.is_floating_point() else x.to(t.device) for x in table)
    inputs = (x.detach().to(like).contiguous() for x in (t, q, *surface, emissivity))
    value = like.new_empty(channels, rows)
    by_layer = like.new_zeros(3, channels * jacobian, layers, rows)
    by_surface = like.new_zeros(5, channels * jacobian, rows)
    if value.numel():
        implementation(__name__, t).transfer(*table, *inputs, value, by_layer, by_surface)
    return value.to(t), Sensitivity(*by_layer.to(t), *by_surface.to(t)) if jacobian else None
