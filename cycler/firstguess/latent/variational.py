"""Latent 3D-Var (Melinc and Zaplotnik): ½ (z − zb)' B⁻¹ (z − zb) + ½ |(y − H D(z)) / σ|².

B is diagonal. The decoder gives the increments their correlations and their balance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from firstguess.config.cycle import LatentSettings
from firstguess.core.state import State
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import Codec
from firstguess.latent.tangent import Cost, linearised
from firstguess.observing.observed import Observed
from firstguess_kernels import random
from firstguess_kernels.variational import BackgroundAdam
from firstguess_obsproc.errors import InputError

NOISE_STREAM = 103  # of the random numbers
_MEAN_RATE, _MEMBER_RATE = 0.3, 0.1  # Adam's first, in deviations of B
_MEMBER_SHARE = 0.25  # of the mean's iterations, since the members start from its solution


@dataclass(frozen=True)
class ControlTransform:
    """A control v stands for the analysis offset + D(origin + deviation v), with B = I."""

    codec: Codec
    origin: Tensor  # (member, latent)
    deviation: Tensor  # (latent,)
    offset: Tensor  # (member, ...)

    @classmethod
    def about(
        cls, members: Tensor, codec: Codec, deviation: Tensor, settings: LatentSettings
    ) -> ControlTransform:
        if codec.of_errors:
            origin = deviation.new_zeros(len(members), len(deviation))
        else:
            origin = codec.encode(members)
        offset = torch.zeros_like(members)
        if settings.decode == "increment":  # What the decoder cannot represent is kept.
            offset = members - codec.decode(origin)
        return cls(codec, origin, deviation, offset)

    def analyses(self, control: Tensor) -> Tensor:
        return self.codec.decode(self.origin + self.deviation * control).add_(self.offset)

    def minimise(
        self, cost: Callable[[Tensor], Cost], values: Tensor, start: Tensor, steps: int, rate: float
    ) -> Tensor:
        """Every member's control, for its own values (member, observation)."""
        costs = [cost(part) for part in values.split(self.codec.batch)]
        adam = BackgroundAdam(torch.zeros_like(self.origin), torch.ones_like(self.deviation))
        control, gradient = adam.latent.detach().copy_(start), torch.empty_like(self.origin)
        parts = [x.split(self.codec.batch) for x in (self.origin, self.offset, control, gradient)]
        for step in range(steps):
            for term, origin, offset, part, slope in zip(costs, *parts, strict=True):
                with torch.enable_grad():
                    latent = torch.addcmul(origin, self.deviation, part).requires_grad_()
                    total = term(self.codec.decoder(latent) + offset).sum()
                torch.mul(torch.autograd.grad(total, latent)[0], self.deviation, out=slope)
            adam.step(gradient, rate * math.cos(math.pi / 2 * step / steps) ** 2)
        return control


def vae_3dvar(
    codec: Codec,
    members: Tensor,
    value: Tensor,
    error: Tensor,
    cost: Callable[[Tensor], Cost],
    settings: LatentSettings,
    seed: int,
) -> Tensor:
    """Each member analyses its own noisy copy of the observations, whose term `cost` makes."""
    noise = random.normal(len(members), len(value), seed, NOISE_STREAM, value.device)
    noise -= noise.mean(0)
    noisy = value + noise * (error / noise.square().sum(0).div(len(noise) - 1).sqrt())
    deviation, steps = _variance(codec, members, settings).sqrt(), settings.iterations
    one = ControlTransform.about(members.mean(0, keepdim=True), codec, deviation, settings)
    many = ControlTransform.about(members, codec, deviation, settings)
    control = one.minimise(cost, value[None], torch.zeros_like(deviation), steps, _MEAN_RATE)
    controls = many.minimise(cost, noisy, control, math.ceil(_MEMBER_SHARE * steps), _MEMBER_RATE)
    values = many.analyses(controls)
    # The members are centred on the mean's solution, which has had the most steps.
    return values.add_(one.analyses(control) - values.mean(0))


def _variance(codec: Codec, members: Tensor, settings: LatentSettings) -> Tensor:
    """B's diagonal."""
    if settings.covariance == "static":
        if codec.variance is None:
            raise InputError("a static covariance needs the network's `variance` (latent,): set it")
        return codec.variance
    latent = codec.encode(members - members.mean(0) if codec.of_errors else members)
    squares = (latent - latent.mean(0)).square().sum(0, keepdim=True)
    return codec.pooled(squares / (len(latent) - 1))[0]


@dataclass(frozen=True)
class Vae3dVar:
    """In a run, whose operators are linearised about the background."""

    network: Autoencoder
    settings: LatentSettings

    def __post_init__(self) -> None:
        if self.network.shape.learn == "errors" and self.settings.decode == "state":
            raise InputError("weights that learned errors decode no state: unset latent.decode")

    @torch.no_grad()
    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        if not len(observed):
            return background.with_values(background.values.clone())
        mean, codec = background.mean(), Codec.of(self.network)
        points = linearised(observed, mean, self.network.channels)
        members, mean = (state.select(self.network.channels) for state in (background, mean))
        value = points.at(mean.values)[0] + points.departure
        observations = value, points.error, points.cost
        values = vae_3dvar(codec, members.values, *observations, self.settings, seed)
        return members.with_values(values).select(background.channels)
