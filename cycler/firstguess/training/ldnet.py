"""Training an LDNet: descent on all of it, least squares on its last layers, then its encoder."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, singledispatch

import torch
from torch import Tensor, nn

from firstguess.config.training import Stage, TrainSettings
from firstguess.latent.ldnet import Ldnet, Tower
from firstguess.training.loop import ProcessGroup
from firstguess.training.plan import Phase, Plan, Scores, generator_for
from firstguess_obsproc.errors import InputError

MOST_POINTS = 5000  # The LDNet learns from at most this many grid points.
_BATCH_POINTS = 128
_TAPER = 2.0  # e-foldings of a wave's prior deviation, from the longest to the shortest
_LEARNED_WEIGHT = 0.3  # the residual features' prior deviation, against the longest wave's
_SYNTHETIC = 10  # The encoder learns from this many runs made by the LDNet for each true run.


@dataclass(frozen=True)
class Runs:
    """Runs of one length. They may share states."""

    fields: Tensor  # (state, channel, point)
    seen: Tensor  # (state, observation), without noise
    index: Tensor  # (run, step): each run's states
    parameters: Tensor  # (run, parameter), from about -1 to 1
    error: Tensor | None = None  # (observation,), in place of the settings' noise
    # From fields (state, channel, point) to what is seen, if that is not the network's places.
    observe: Callable[[Tensor], Tensor] | None = None


def sample_points(size: int) -> Tensor:
    return torch.randperm(size, generator=torch.Generator().manual_seed(0))[:MOST_POINTS]


def measure(network: Ldnet, places: Tensor, fields: Tensor) -> None:
    """Set the observed places, and the units of fields (state, channel, point)."""
    network.network.copy_(places)
    deviation, mean = torch.std_mean(fields[:: 1 + len(fields) // 1000], (0, 2))
    network.mean.copy_(mean)
    network.deviation.copy_(deviation.clamp(min=1e-12))


@singledispatch
def plan(
    network: Ldnet, training: Runs, held_out: Runs, settings: TrainSettings, group: ProcessGroup
) -> Plan:
    if len(settings.stages) != 2:
        raise InputError("an ldnet needs two stages: one for its dynamics and one for its encoder")
    places = network.grid_places()[sample_points(math.prod(network.grid.shape))]
    encoding, calibrate = encoder_phase(network, training, held_out, settings, group, _SYNTHETIC)

    def batch(update: int, stage: Stage) -> tuple[Tensor, Tensor, Tensor]:
        """Some runs' parameters, some places, and the runs' fields there at every step."""
        generator, index = generator_for(settings.seed, update), training.index
        chosen = group.share(torch.randint(len(index), (settings.batch,), generator=generator))
        points = torch.randint(len(places), (_BATCH_POINTS,), generator=generator)
        channels = torch.arange(training.fields.shape[1])[:, None]
        fields = training.fields[index[chosen][..., None, None], channels, points]
        return training.parameters[chosen].to(places), places[points], _standard(network, fields)

    def finish() -> Scores:
        return {"LDNet": {"relative RMSE": measure_misfit(network, held_out, places)}} | calibrate()

    phases = [
        Phase(_FieldLoss(network), batch, 1),
        replace(encoding, prepare=lambda: solve_towers(network, training, places)),
    ]
    design = {"shape": settings.ldnet.model_dump(), "step_hours": settings.step_hours}
    return Plan(network, design, phases, finish)


def encoder_phase(
    network: Ldnet,
    runs: Runs,
    held_out: Runs,
    settings: TrainSettings,
    group: ProcessGroup,
    synthetic: int,
) -> tuple[Phase, Callable[[], Scores]]:
    """The phase, with `synthetic` runs of the LDNet for each true one, and its calibration."""

    def noisy(seen: Tensor, generator: torch.Generator) -> Tensor:
        error = settings.noise * network.observed_units()[0] if runs.error is None else runs.error
        error = torch.hypot(settings.relative_noise * seen, error.to(seen))
        noise = torch.randn(seen.shape, generator=generator).to(seen)
        return network.standard(seen + error * noise)

    @cache
    def pool() -> tuple[Tensor, Tensor]:
        """Made at the first update, when the dynamics have been trained."""
        return _histories(network, runs, synthetic, settings.seed)

    def batch(update: int, stage: Stage) -> tuple[Tensor, Tensor]:
        (seen, joint), generator = pool(), generator_for(settings.seed, update)
        chosen = torch.randint(len(seen), (settings.batch,), generator=generator)
        return group.share(noisy(seen[chosen], generator)), group.share(joint[chosen])

    phase = Phase(_EncoderLoss(network), batch, 1)
    return phase, lambda: {"encoder": {"parameter RMSE": _calibrate(network, held_out, noisy)}}


def _standard(network: Ldnet, fields: Tensor) -> Tensor:
    return (fields.to(network.mean) - network.mean[:, None]).div_(network.deviation[:, None])


class _FieldLoss(nn.Module):
    def __init__(self, network: Ldnet) -> None:
        super().__init__()
        self.dynamics, self.amplitudes = network.dynamics, network.amplitudes
        self.shapes = network.shapes

    def forward(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        parameters, places, fields = batch
        with torch.autocast(fields.device.type, enabled=False):  # Time steps need float32.
            states = self.dynamics.run(parameters, fields.shape[1])[..., : self.dynamics.size]
        amplitudes = self.amplitudes.draft(states)
        shapes = self.shapes.draft(places).view(*fields.shape[:1:-1], -1)
        guess = torch.einsum("rsm,pcm->rscp", amplitudes, shapes) / math.sqrt(shapes.shape[-1])
        return (guess - fields).square().mean()


@torch.no_grad()
def solve_towers(network: Ldnet, runs: Runs, places: Tensor) -> None:
    """With the latent states fixed, the best modes are the fields' leading singular vectors."""
    fields, modes = _standard(network, runs.fields).flatten(1), network.shape.modes
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        left, size, right = torch.svd_lowrank(fields, min(modes, *fields.shape), niter=1)
    spare = (0, modes - len(size))
    amplitudes, shapes = nn.functional.pad(left * size, spare), nn.functional.pad(right, spare)
    states = network.dynamics.run(runs.parameters.to(fields), runs.index.shape[1])
    states = states[..., : network.shape.latent].flatten(0, 1)
    _solve(network.amplitudes, states, amplitudes[runs.index.flatten()], network.shape.ridge)
    _solve(network.shapes, places, shapes.view(-1, len(places), modes).transpose(0, 1), 1e-6)


def _solve(tower: Tower, inputs: Tensor, targets: Tensor, ridge: float) -> None:
    """Fit a tower's last layer by ridge regression, which shrinks the shortest waves most."""
    residual, waves = tower.residual(inputs), len(tower.phase)
    shortness = tower.frequency / tower.frequency.abs().amax(1, keepdim=True).clamp(min=1e-9)
    taper = torch.exp(-_TAPER * shortness.square().sum(0))
    learned = (_LEARNED_WEIGHT * residual.square().mean().rsqrt()).expand(residual.shape[1])
    prior = torch.cat([taper, learned, taper.new_ones(1)])
    features = torch.cat([tower.fourier(inputs), residual, torch.ones_like(inputs[:, :1])], 1)
    features = features.mul_(prior).double()
    gram = features.T @ features
    gram.diagonal().add_(ridge * len(features))
    moments = features.T @ targets.flatten(1).double()
    weights = prior[:, None] * torch.cholesky_solve(moments, torch.linalg.cholesky(gram))
    tower.wide.copy_(weights[:waves])
    tower.head.weight.copy_(weights[waves:-1].T)
    tower.head.bias.copy_(weights[-1])


@torch.no_grad()
def _histories(network: Ldnet, runs: Runs, synthetic: int, seed: int) -> tuple[Tensor, Tensor]:
    """The exact observations and the latent states of the true runs, and of the LDNet's own."""
    seen, parameters = [runs.seen[runs.index].to(network.mean)], runs.parameters
    # Random principal components would give unreal states.
    count = 0 if len(network.components) else synthetic * len(parameters)
    drawn = 2 * torch.rand(count, parameters.shape[1], generator=generator_for(seed)) - 1
    parameters = torch.cat([parameters, drawn.to(parameters)])
    joint = network.dynamics.run(parameters.to(network.mean), runs.index.shape[1])
    if count and runs.observe:
        modes = network.modes(network.grid_places())
        seen += [runs.observe(network.fields(run, modes))[None] for run in joint[-count:]]
    elif count:
        modes = network.network_modes()
        seen += [network.predicted(part, modes) for part in joint[-count:].split(32)]
    return torch.cat(seen), joint


class _EncoderLoss(nn.Module):
    def __init__(self, network: Ldnet) -> None:
        super().__init__()
        self.encoder = network.encoder

    def forward(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """The distance is not squared, or the first steps' large errors would drown the others."""
        seen, joint = batch
        distance: Tensor = (self.encoder(seen) - joint).norm(dim=-1)
        return distance.mean()


@torch.no_grad()
def measure_misfit(network: Ldnet, runs: Runs, places: Tensor) -> float:
    """Set the LDNet's error at each step, and return the papers' measure of it.

    That is the error's norm over the field's at each time, and then the mean.
    """
    modes, norms, ratios = network.modes(places), [], []
    patterns = (modes / network.deviation[:, None]).flatten(1)  # nearly orthonormal, or zero
    variance = modes.new_zeros(runs.index.shape[1], len(modes))
    joint = network.dynamics.run(runs.parameters.to(network.mean), runs.index.shape[1])
    for run, states in zip(joint, runs.index, strict=True):
        truth = _standard(network, runs.fields[states]).flatten(1)
        error = _standard(network, network.fields(run, modes)).flatten(1) - truth
        variance += (error @ patterns.T).square()
        norms.append(error.norm(dim=1))
        ratios.append(norms[-1] / truth.norm(dim=1))
    # The modes share out the whole error, even the part that they cannot represent. Its size is
    # the mean of the runs' norms, because a few sensitive runs would dominate a mean of squares.
    size = (variance @ patterns.square().sum(1)).sqrt().clamp(min=1e-12)
    network.misfit = variance.sqrt() * (torch.stack(norms).mean(0) / size)[:, None]
    return float(torch.stack(ratios).mean())


@torch.no_grad()
def _calibrate(
    network: Ldnet, runs: Runs, noisy: Callable[[Tensor, torch.Generator], Tensor]
) -> float:
    """Set the encoder's noise, and return its error in the parameters at the last step."""
    seen = runs.seen[runs.index].to(network.mean).repeat(4, 1, 1)
    joint = network.dynamics.run(runs.parameters.to(seen), seen.shape[1]).repeat(4, 1, 1)
    error = network.encoder(noisy(seen, generator_for(0))) - joint
    noise = error.square().mean(0).sqrt().clamp(min=1e-6)
    # Errors persist from step to step, so each step tells less than an independent one would.
    repeats = (error / noise).sum(1).square().mean(0) / seen.shape[1]
    network.noise.copy_(noise * repeats.clamp(min=1).sqrt())
    return float(noise[-1, network.shape.latent :].square().mean().sqrt())
