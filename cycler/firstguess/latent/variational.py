"""Latent 3D-Var (Melinc and Zaplotnik): ½ (z − zb)' B⁻¹ (z − zb) + ½ |(y − H D(z)) / σ|².

B is diagonal. The decoder gives the increments their correlations and their balance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from firstguess.config.cycle import LatentSettings
from firstguess.core.state import State
from firstguess.latent import codec
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.tangent import Cost, linearised
from firstguess.observing.observed import Observed
from firstguess_kernels import random
from firstguess_kernels.variational import BackgroundAdam
from firstguess_obsproc.errors import InputError

NOISE_STREAM = 103  # of the random numbers
MEAN_RATE, _MEMBER_RATE = 0.3, 0.1  # Adam's first, in deviations of B
_MEMBER_SHARE = 0.25  # of the mean's iterations, since the members start from its solution


@dataclass(frozen=True)
class Problem:
    """A control v stands for the analysis offset + D(origin + deviation v), with B = I."""

    network: Autoencoder
    origin: Tensor  # (member, latent)
    deviation: Tensor  # (latent,)
    offset: Tensor  # (member, channel, lat, lon)

    def analyses(self, control: Tensor) -> Tensor:
        return codec.decode(self.network, self.origin + self.deviation * control).add_(self.offset)

    def minimise(self, costs: Sequence[Cost], start: Tensor, steps: int, rate: float) -> Tensor:
        """Every member's control. `costs` has a term for each of the codec's batches."""
        network, size = self.network, codec.batch_size(self.network)
        adam = BackgroundAdam(torch.zeros_like(self.origin), torch.ones_like(self.deviation))
        control, gradient = adam.latent.detach().copy_(start), torch.empty_like(self.origin)
        for step in range(steps):
            parts = (x.split(size) for x in (self.origin, control, gradient))
            for cost, origin, own, slope in zip(costs, *parts, strict=True):
                with torch.enable_grad():
                    latent = torch.addcmul(origin, self.deviation, own).requires_grad_()
                    total = cost(network.outer(network.decode(latent))).sum()
                torch.mul(torch.autograd.grad(total, latent)[0], self.deviation, out=slope)
            adam.step(gradient, rate * math.cos(math.pi / 2 * step / steps) ** 2)
        return control


@dataclass(frozen=True)
class Vae3dVar:
    network: Autoencoder
    settings: LatentSettings

    def __post_init__(self) -> None:
        if self.network.shape.learn == "errors" and self.settings.decode == "state":
            raise InputError("weights that learned errors decode no state: unset latent.decode")

    @torch.no_grad()
    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        """Each member analyses its own noisy copy of the observations."""
        if not len(observed):
            return background.with_values(background.values.clone())
        mean = background.mean()
        points = linearised(observed, mean, self.network.channels)
        members, mean = (state.select(self.network.channels) for state in (background, mean))
        value = points.at(mean.values) + points.departure
        noise = random.normal(members.members, len(observed), seed, NOISE_STREAM, value.device)
        noise -= noise.mean(0)
        noisy = value + noise * (points.error / noise.square().sum(0).div(len(noise) - 1).sqrt())

        def solve(
            problem: Problem, values: Tensor, start: Tensor, steps: int, rate: float
        ) -> Tensor:
            targets = values - points.at(problem.offset)
            parts = targets.split(codec.batch_size(self.network))
            costs = [points.cost(part) for part in parts]
            return problem.minimise(costs, start, steps, rate)

        deviation, steps = self.deviation(members), self.settings.iterations
        one, many = self.problem(mean, deviation), self.problem(members, deviation)
        control = solve(one, value, torch.zeros_like(deviation), steps, MEAN_RATE)
        controls = solve(many, noisy, control, math.ceil(_MEMBER_SHARE * steps), _MEMBER_RATE)
        values = many.analyses(controls)
        values += one.analyses(control) - values.mean(0)  # which has had the most steps
        return members.with_values(values).select(background.channels)

    def deviation(self, background: State) -> Tensor:
        """The square root of B's diagonal."""
        if self.settings.covariance == "static":
            return self.network.variance.sqrt()
        values = background.values
        if self.network.shape.learn == "errors":
            values = values - values.mean(0)
        latent = codec.encode(self.network, values)
        squares = (latent - latent.mean(0)).square().sum(0, keepdim=True)
        return codec.pooled(self.network, squares / (len(latent) - 1))[0].sqrt()

    def problem(self, background: State, deviation: Tensor) -> Problem:
        network, values = self.network, background.values
        if network.shape.learn == "errors":
            origin = deviation.new_zeros(len(values), len(deviation))
        else:
            origin = codec.encode(network, values)
        offset = torch.zeros_like(values)
        if self.settings.decode == "increment":  # What the decoder cannot represent is kept.
            offset = values - codec.decode(network, origin)
        return Problem(network, origin, deviation, offset)
