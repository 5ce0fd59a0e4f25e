"""Elementary functions as float32 polynomials, since a call to libm stops a loop vectorising.

Each is a minimax fit with an error of about 2e-7. Coefficients run from the highest power down.
"""

from __future__ import annotations

import numpy as np
from numpy import float32, int32

from firstguess_kernels.backend import inlined

# fmt: off
# log(1 + x) / x in x, for 1 + x from 1 / √2 to √2
LOG = (-0.103479888, 0.162789893, -0.1720156, 0.198939959, -0.249733854, 0.333350911,
       -0.500002878, 1.0)
# sin(x) / x and cos(x) in x², for |x| ≤ π
SINE = (-2.0549869e-08, 2.70513687e-06, -0.000198144499, 0.00833268522, -0.16666612, 1.0)
COSINE = (1.7290615e-09, -2.70934858e-07, 2.47716437e-05, -0.0013887906, 0.0416665179,
          -0.499999925, 1.0)
# 2^x, for |x| ≤ 1 / 2
POWER = (0.00132647269, 0.00967151266, 0.0555073374, 0.240222421, 0.693146978, 1.0)
# θ / (sin θ cos θ) in sin² θ, for |θ| ≤ π / 4
ARCTAN = (4.55134138, -5.58877759, 3.98114209, -0.840521055, 0.632421822, 0.434235796,
          0.534443121, 0.666648398, 1.0)
# fmt: on

ROOT_HALF_BITS = float32(0.5**0.5).view(int32)


@inlined
def _horner(coefficients: tuple[float, ...], x: float32) -> float32:
    total = float32(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + float32(coefficient)
    return total


@inlined
def log(x: float32) -> float32:
    """For positive, normal numbers."""
    bits = float32(x).view(int32)
    exponent = int32(bits - ROOT_HALF_BITS) >> 23
    excess = int32(bits - (exponent << 23)).view(float32) - float32(1)
    return float32(int32(exponent)) * float32(np.log(2)) + excess * _horner(LOG, excess)


@inlined
def cosine_and_sine(angle: float32) -> tuple[float32, float32]:
    """For angles from -π to π."""
    square = angle * angle
    return _horner(COSINE, square), angle * _horner(SINE, square)


@inlined
def exp(x: float32) -> float32:
    """For x from -87 to 87."""
    power = x * float32(1 / np.log(2))
    whole = np.rint(power)
    return _horner(POWER, power - whole) * int32((int32(whole) + 127) << 23).view(float32)


@inlined
def arctan_and_slope(x: float32) -> tuple[float32, float32]:
    """For finite x. The slope is cos² of the angle, so one division serves for both."""
    slope = float32(1) / (float32(1) + x * x)
    far = slope < float32(0.5)
    angle = x * slope * _horner(ARCTAN, slope if far else float32(1) - slope)
    return np.copysign(float32(np.pi / 2), x) - angle if far else angle, slope
