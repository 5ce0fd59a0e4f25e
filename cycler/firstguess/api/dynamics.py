"""LD-EnSF on plain arrays."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from firstguess.api import checks
from firstguess.api.arrays import settings_of
from firstguess.api.checks import Values
from firstguess.config.cycle import LatentSettings
from firstguess.latent.ld_ensf import Latent, LdEnsf
from firstguess.latent.ldnet import Ldnet
from firstguess_obsproc.errors import InputError


class LatentDynamics:
    """A trained LD-EnSF. Its ensemble is a `Latent`, which is decoded only when asked."""

    def __init__(self, network: Ldnet, shape: tuple[int, ...]) -> None:
        self._network, self._shape = network, shape
        self._decoder = LdEnsf(network, LatentSettings())
        # This computes the modes now, so that the first real decoding is as quick as any other.
        self._decoder.decode(network.dynamics.before(network.centre[None]))

    def start(self, parameters: Values) -> Latent:
        """Members with these parameters (member, parameter), one step before a run's first."""
        given, count = checks.finite("parameters", parameters), self._network.shape.parameters
        if given.shape[1:] != (count,):
            raise InputError(f"parameters are {tuple(given.shape)}: give (member, {count})")
        return Latent(self._network.dynamics.before(given.to(self._network.mean)))

    def advance(
        self, latent: Latent, y: Values | None = None, seed: int = 0, **keys: Any
    ) -> Latent:
        """One step's forecast and, given `y`, its analysis. The keys are `score` and `scale`."""
        network = self._network
        if latent.step + 1 == network.shape.steps:
            raise InputError(f"the network knows runs of only {network.shape.steps} steps")
        if y is None:  # The encoder has learned no gaps, so it cannot go on after this.
            return Latent(network.dynamics(latent.joint), None, latent.step + 1)
        if latent.memory is None and latent.step >= 0:
            raise InputError("ld-ensf needs y at every step from a run's start until its last y")
        seen = checks.finite("y", y).to(latent.joint)
        if seen.shape != network.network.shape or len(latent.joint) < 2:
            raise InputError(
                f"ld-ensf needs two members or more, and y of the shape ({len(network.network)},)"
            )
        return LdEnsf(network, settings_of(LatentSettings, **keys)).advance(latent, seen, seed)

    def parameters(self, latent: Latent) -> Tensor:
        """(member, parameter)"""
        return latent.joint[:, self._network.shape.latent :]

    def mean(self, latent: Latent) -> Tensor:
        """The members' mean state, for the cost of decoding one."""
        return self._decoder.decode_mean(latent.joint).reshape(self._shape)

    def members(self, latent: Latent, seed: int | None = 0) -> Tensor:
        """States (member, ...). A seed adds draws of the network's own error, of mean zero."""
        decoder = self._decoder
        fields = decoder.decode(latent.joint) if seed is None else decoder.ensemble(latent, seed)
        return fields.reshape(-1, *self._shape)
