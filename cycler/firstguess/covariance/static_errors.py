"""The static covariance of one cycle."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from firstguess.core.regrid import smooth
from firstguess.core.state import State
from firstguess.covariance.perturbations import proportion
from firstguess.covariance.spread import Errors

_SMOOTHING_DEGREES = 10


@dataclass(frozen=True)
class StaticErrors:
    """A square root of the covariance. Tensors have the shape (1, channel, lat, lon)."""

    errors: Errors
    forecast_scale: Tensor
    climate_scale: Tensor
    variance: Tensor

    def __call__(self, control: Tensor) -> Tensor:
        forecast, climate = self.errors.forecast, self.errors.climate
        first, second = control.split([forecast.size, climate.size])
        usual = forecast.fields(first)[None].mul_(self.forecast_scale)
        return usual.addcmul_(self.climate_scale, climate.fields(second))

    def adjoint(self, fields: Tensor) -> Tensor:
        first = self.errors.forecast.adjoint((self.forecast_scale * fields)[0])
        return torch.cat([first, self.errors.climate.adjoint((self.climate_scale * fields)[0])])


def static_errors(errors: Errors, mean: State, spread: State, size: float) -> StaticErrors:
    """A short forecast's errors, plus a cold start's where the spread shows a lack of observations.

    So both their size and their scale follow the network.
    """
    usual = (size * errors.forecast.deviation(mean)).square()
    climate = errors.climate.deviation(mean).square()
    excess = (spread.values.square() - usual) / climate.clamp(min=torch.finfo().tiny)
    ignorance = smooth(spread.with_values(excess), _SMOOTHING_DEGREES).values.clamp(0, 1)
    scale = proportion(mean)[None]
    return StaticErrors(errors, size * scale, ignorance.sqrt() * scale, usual + ignorance * climate)
