"""The sea's emissivity: Fresnel's for flat water, and what the wind adds to it."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray
from torch import Tensor

from firstguess.observing.microwave.sounder import SounderChannel
from firstguess_kernels.transfers import constant

# Beyond these the emissivity and the stretch stay as they are.
_COLDEST, _WARMEST, STRONGEST_WIND = 271.0, 307.0, 25.0  # K, K, m/s
_MIDDLE, _HALF_RANGE = (_WARMEST + _COLDEST) / 2, (_WARMEST - _COLDEST) / 2
_NODES = chebpts1(4)

# Both are fitted to CRTM's FASTEM-6, in the even-numbered ERA5 columns of the tests, which repeat
# the fit and score the odd ones. Those have winds up to 15 m/s, and zenith angles up to 58 degrees.
STRETCH = (1.0486, 0.0102)  # of the reflected path: in a calm, and per m/s
# Added to the emissivity. With u the wind over 10 m/s, x the scaled temperature, s = sin²(zenith)
# and h the horizontal polarisation's share, the rows multiply 1, x, u, u², s, s u, s h and s h u.
# The columns multiply 1, g and g², where g = ln(frequency / 60 GHz).
ROUGH = np.array([
    (-0.00490, -0.00689, -0.00386),
    (0.00949, 0.00613, 0.00057),
    (0.00579, -0.00188, -0.00438),
    (0.01110, -0.00032, -0.00083),
    (0.02177, -0.00504, -0.00989),
    (-0.04274, -0.00368, 0.01004),
    (-0.02034, 0.00009, 0.00778),
    (0.07186, 0.01573, -0.01411),
])  # fmt: skip
_FITTED_GHZ = (23.8, 190.4)


def permittivity(frequency: NDArray[np.float64], t: NDArray[np.float64]) -> NDArray[np.complex128]:
    """At GHz and K, for a salinity of 35 (Klein and Swift 1977)."""
    c, salt, omega = t - 273.15, 35.0, 2e9 * np.pi * frequency
    static = polyval(c, (87.134, -1.949e-1, -1.276e-2, 2.491e-4))
    static *= polyval(salt, (1, -3.656e-3, 3.210e-5, -4.232e-7)) + 1.613e-5 * c * salt
    relaxation = polyval(c, (1.768e-11, -6.086e-13, 1.104e-14, -8.111e-17))
    relaxation *= polyval(salt, (1, -7.638e-4, -7.760e-6, 1.105e-8)) + 2.282e-5 * c * salt
    decay = polyval(25 - c, (2.033e-2, 1.266e-4, 2.464e-6))
    decay -= salt * polyval(25 - c, (1.849e-5, -2.551e-7, 2.551e-8))
    conductivity = polyval(salt, (0, 0.182521, -1.46192e-3, 2.09324e-5, -1.28205e-7))
    conduction = conductivity * np.exp((c - 25) * decay) / (omega * 8.854e-12)
    return np.asarray(4.9 + (static - 4.9) / (1 + 1j * omega * relaxation) - 1j * conduction)


def flat(permittivity: Tensor, sine_squared: Tensor, horizontal: Tensor) -> Tensor:
    """Fresnel's emissivity, for this share of horizontal polarisation."""
    # In real numbers, which are far quicker: a + ib = √(ε − sin²).
    real, cosine = permittivity.real - sine_squared, (1 - sine_squared).sqrt()
    modulus = (real**2 + permittivity.imag**2).sqrt()
    twice_a = (2 * (modulus + real)).sqrt()
    across = 2 * cosine * twice_a / (modulus + cosine * twice_a + cosine**2)
    # Abelès' relation: the vertical reflectivity follows from the horizontal one.
    common, cross = modulus * cosine**2 + sine_squared**2, twice_a * sine_squared * cosine
    upright = 1 - (1 - across) * (common - cross) / (common + cross)
    return upright + horizontal * (across - upright)


def coefficients(
    channels: tuple[SounderChannel, ...], sine_squared: Tensor, sine_ratio: float, rough: bool
) -> Tensor:
    """The emissivity (term, channel, column), as multiples of `terms`, which all members share."""
    tensor = partial(constant, like=sine_squared)
    centre = np.array([channel.centre for channel in channels])
    turned = sine_squared / sine_ratio**2  # The polarisation turns with the scan angle.
    at_nadir = tensor([[float(channel.polarisation == "H")] for channel in channels])
    horizontal = at_nadir + turned * (1 - 2 * at_nadir)

    water = permittivity(centre, _MIDDLE + _HALF_RANGE * _NODES[:, None])[..., None]
    at_nodes = flat(torch.complex(tensor(water.real), tensor(water.imag)), sine_squared, horizontal)
    result = sine_squared.new_zeros(6, *horizontal.shape)
    inverse = tensor(np.linalg.inv(np.vander(_NODES, increasing=True)))
    result[:4] = torch.tensordot(inverse, at_nodes, 1)
    if rough:
        g = np.log(centre.clip(*_FITTED_GHZ) / 60)
        one, x, u, uu, s, su, sh, shu = tensor(polyval(g, ROUGH.T))[..., None]
        result[0] += one + sine_squared * (s + sh * horizontal)
        result[1] += x
        result[4] = u + sine_squared * (su + shu * horizontal)
        result[5] = uu
    return result


def terms(t: Tensor, wind: Tensor) -> Tensor:
    """1, x, x², x³, u and u², on a new first axis."""
    x, u = ((t - _MIDDLE) / _HALF_RANGE).clamp(-1, 1), wind.clamp(max=STRONGEST_WIND) / 10
    return torch.stack([torch.ones_like(x), x, x * x, x * x * x, u, u * u])


def slopes(coefficients: Tensor, t: Tensor, wind: Tensor) -> tuple[Tensor, Tensor]:
    """The emissivity's derivatives by temperature and by wind speed."""
    _, x, xx, _, u, _ = terms(t, wind)
    by_x = coefficients[1] + 2 * x * coefficients[2] + 3 * xx * coefficients[3]
    by_u = coefficients[4] + 2 * u * coefficients[5]
    return by_x * (x.abs() < 1) / _HALF_RANGE, by_u * (wind < STRONGEST_WIND) / 10
