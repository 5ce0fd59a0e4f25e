"""The static covariance of one cycle."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from firstguess.ensemble.perturbations import proportion
from firstguess.ensemble.spread import Errors
from firstguess.regrid import smooth
from firstguess.state import State
from firstguess_obsproc.channels import Channels

_SMOOTHING_DEGREES = 10
_TROPOPAUSE_PA = 20_000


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

    def up_to(self, pressure: float, channels: Channels) -> StaticErrors:
        """With no error in the stratosphere above this pressure in Pa: the highest report's.

        Nothing would check increments that were extrapolated there, and a model that answers
        them with errors lower down makes them grow from cycle to cycle.
        """
        top = 0.9 * min(pressure, _TROPOPAUSE_PA)
        kept = self.variance.new_tensor([100 * (c.level or 1000) >= top for c in channels])
        scales = {
            name: getattr(self, name) * kept[:, None, None]
            for name in ("forecast_scale", "climate_scale", "variance")
        }
        return replace(self, **scales)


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
