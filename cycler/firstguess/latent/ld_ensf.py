"""LD-EnSF: the score filter on an LDNet's latent state and parameters, observed through an LSTM."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from firstguess.analysis.letkf import etkf
from firstguess.analysis.method import Sequential, Update
from firstguess.config.cycle import CycleSettings, LatentSettings
from firstguess.config.training import LdnetSettings
from firstguess.core.bundle import Bundle, read_bundle, restore
from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.latent import codec, score
from firstguess.latent.gridding import Pointwise, binned
from firstguess.latent.ldnet import Ldnet, Memory
from firstguess.observing.observed import Observed
from firstguess_kernels import random
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid

NOISE_STREAM, MISFIT_STREAM = 104, 105  # of the random numbers
_KEYS = ("ld-ensf/joint", "ld-ensf/output", "ld-ensf/cell", "ld-ensf/step")  # in a restart
_WEIGHTS_KEY = "ld-ensf/weights"
_COMPLETE, _USABLE = 0.95, 0.5  # shares of the trained network that a cycle has reports for


@dataclass(frozen=True)
class Latent:
    """All that the filter knows after `step`."""

    joint: Tensor  # (member, s and u)
    memory: Memory | None = None
    step: int = -1


@dataclass(frozen=True)
class LdEnsf(Sequential):
    network: Ldnet
    settings: LatentSettings
    hours: int = 6  # between steps

    def advance(self, last: Latent, seen: Tensor, seed: int, inflation: float = 1) -> Latent:
        """One cycle, on the trained stations' values. `inflation` scales the encoder's noise."""
        network, step = self.network, last.step + 1
        joint = network.dynamics(last.joint)
        encoded, memory = network.encoder.step(network.standard(seen), last.memory)
        if self.settings.score == "calibrated":
            joint = etkf(joint, joint, encoded, inflation * network.noise[step])
        else:
            joint = score.published(joint, encoded, self.settings, seed)
        return Latent(joint, memory, step)

    def decode(self, joint: Tensor) -> Tensor:
        """(member, channel, lat, lon)"""
        fields: Tensor = self.network.fields(joint, self._modes)
        return fields.reshape(*fields.shape[:-1], *self.network.grid.shape)

    def ensemble(self, latent: Latent, seed: int) -> Tensor:
        """The decoded members, with draws of the LDNet's own error that leave their mean alone."""
        fields, misfit = self.decode(latent.joint), self.network.misfit
        if misfit is None or self.settings.score != "calibrated":
            return fields
        noise = random.normal(len(fields), misfit.shape[1], seed, MISFIT_STREAM, fields.device)
        amplitudes = (noise - noise.mean(0)) * misfit[latent.step]
        errors: Tensor = torch.tensordot(amplitudes, self._modes, 1)
        return fields + errors.view(fields.shape)

    def decode_mean(self, joint: Tensor) -> Tensor:
        """(channel, lat, lon)"""
        return self.network.mean_fields(joint, self._modes).view(-1, *self.network.grid.shape)

    @torch.no_grad()
    def after(
        self, past: Restart | None, background: State, observed: Observed, seed: int
    ) -> Update:
        network, members = self.network, background.select(self.network.channels)
        known = past is not None and self.wrote(past.memory)
        seen, present, unmatched = self._matched(background, observed)
        share = float(present.float().mean())
        mismatch = (
            f"ld-ensf: reports cover {share:.0%} of the {len(present)} values that its encoder was "
            f"trained on, and {unmatched} other superobs cannot be used"
        )
        if share < _USABLE:
            if len(observed) and not known:
                remedy = _remedy(network.grid, network.channels, self.hours)
                raise InputError(f"{mismatch}. {remedy}")
            return Update(
                background.with_values(background.values.clone()),
                {_WEIGHTS_KEY: self._fingerprint} if known else {},
                (f"{mismatch}, so the analysis is the background",) * bool(len(observed)),
            )

        last = stored_latent(past.memory, members.values.device) if past and known else None
        if last is None or last.step + 1 == network.shape.steps:
            last = self._begin(members, seed)
        # The forecast stands in for absent reports, so the encoder's noise is raised.
        expected = network.predicted(network.dynamics(last.joint), network.network_modes()).mean(0)
        latent = self.advance(last, torch.where(present, seen, expected), seed, share**-2)
        assert latent.memory is not None
        tensors = (latent.joint, *latent.memory, torch.tensor(latent.step))
        return Update(
            members.with_values(self.ensemble(latent, seed)).select(background.channels),
            dict(zip(_KEYS, tensors, strict=True)) | {_WEIGHTS_KEY: self._fingerprint},
            (mismatch,) * (share < _COMPLETE or unmatched > (1 - _COMPLETE) * len(observed)),
        )

    def wrote(self, memory: Mapping[str, Tensor]) -> bool:
        """Whether these weights made `memory`. A latent state means nothing to other weights."""
        return _WEIGHTS_KEY in memory and torch.equal(memory[_WEIGHTS_KEY].cpu(), self._fingerprint)

    def _begin(self, members: State, seed: int) -> Latent:
        """Start one of the LDNet's runs from the background's leading principal components."""
        network = self.network
        parameters = network.parameters_of(members.values.flatten(2))
        # The components describe only part of a state, so add the encoder's first error to them.
        count, size = parameters.shape
        noise = random.normal(count, size, seed, NOISE_STREAM, parameters.device)
        parameters += (noise - noise.mean(0)) * network.noise[0, network.shape.latent :]
        return Latent(network.dynamics.before(parameters))

    def _matched(self, background: State, observed: Observed) -> tuple[Tensor, Tensor, int]:
        """The trained network's values, which of them were reported, and how many others were."""
        places = self.network.network
        if not len(observed):
            nothing = torch.zeros_like(places)
            return nothing.float(), nothing.bool(), 0
        mean = background.mean()
        points = Pointwise.of(observed, mean, self.network.channels)
        nearest = points.stencil.nearest()
        slot = torch.searchsorted(places, nearest).clamp(max=len(places) - 1)
        known = places[slot] == nearest
        shift, precision = binned(
            points.departure[known], points.error[known], slot[known], len(places)
        )
        values = mean.select(self.network.channels).values.flatten()[places] + shift
        return values, precision > 0, int((~known).sum())

    @cached_property
    def _modes(self) -> Tensor:
        return self.network.modes(self.network.grid_places()).contiguous()

    @property
    def _fingerprint(self) -> Tensor:
        """The estimate of the noise identifies the weights, since each training gives another."""
        return self.network.noise.cpu()


def stored_latent(memory: Mapping[str, Tensor], device: torch.device) -> Latent | None:
    """The latent state in a restart, or None if its cycle had too few reports."""
    if _KEYS[0] not in memory:
        return None
    joint, output, cell, step = (memory[key].to(device) for key in _KEYS)
    return Latent(joint, (output, cell), int(step))


def build_ldnet(bundle: Bundle) -> Ldnet:
    shape = LdnetSettings(**bundle.design["shape"])
    sizes = (len(bundle.tensors[name]) for name in ("network", "components"))
    network = Ldnet(bundle.grid, bundle.channels, shape, *sizes)
    if "misfit" in bundle.tensors:  # The first release's bundles have none.
        network.misfit = torch.zeros(shape.steps, shape.modes)
    return network


def load_ld_ensf(settings: CycleSettings, grid: Grid, channels: Channels) -> LdEnsf:
    path, remedy = settings.latent.weights, _remedy(grid, channels, settings.interval)
    if path is None:
        raise InputError(f"ld-ensf has no bundled weights. {remedy}")
    bundle = read_bundle(path, "ldnet")
    codec.check_fit(bundle, str(path), grid, channels, remedy)
    network = restore(bundle, path, lambda _: build_ldnet(bundle))
    if (hours := bundle.design.get("step_hours")) != settings.interval:
        raise InputError(f"{path}: takes steps of {hours} h, unlike the interval. {remedy}")
    return LdEnsf(network.to(settings.device), settings.latent, settings.interval)


def _remedy(grid: Grid, channels: Channels, hours: int) -> str:
    preset = f"train-ldnet --set stations=REPORTS --set step_hours={hours}"
    return codec.remedy(grid, channels, preset)
