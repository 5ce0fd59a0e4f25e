"""The analysis methods. Nothing else reads `method` from the settings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from firstguess.analysis.ensf import Ensf
from firstguess.analysis.letkf import Letkf
from firstguess.analysis.local import LocalFilter
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.method import Analysis
from firstguess.config.cycle import CycleSettings
from firstguess.core.errors import unknown
from firstguess.core.mapping import Map
from firstguess.core.state import State
from firstguess.covariance.term import Covariance
from firstguess.forecast.model import Model
from firstguess.forecast.tangent import Dynamics, load_dynamics
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import load_autoencoder
from firstguess.latent.decoder import load_decoder
from firstguess.latent.filters import Filter, LatentFilter
from firstguess.latent.ld_ensf import load_ld_ensf
from firstguess.latent.variational import Vae3dVar
from firstguess_obsproc.channels import Channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import KM_PER_DEGREE

_COLUMNS_PER_HALF_WIDTH = 2.4  # weights vary no faster than the taper that makes them
_LATENT_GAIN = 0.5


@dataclass(frozen=True)
class Method:
    members: Analysis  # updates the ensemble, which is then centred on the hybrid solve's mean
    # Each makes a term of B from the ensemble's mean. The static and ensemble terms are given.
    terms: tuple[Callable[[State], Covariance], ...] = ()
    decoder: bool = False  # whether the bundled decoder's term joins them, if the user names none
    heavy_tails: bool = True  # variational quality control, or else the buddies' Huber weights
    gain: float = 0  # the share of the members' own increment in the mean (Penny 2014)
    pointwise_only: bool = False  # Its encoder takes values of single channels.
    dynamics: Dynamics | None = None  # with which 4D-Var over the last cycles corrects the mean


def load_method(settings: CycleSettings, model: Model, mapper: Map) -> Method:
    """For ensembles that this model forecasts."""
    if settings.method not in METHODS:
        raise unknown("method", settings.method, METHODS)
    method = METHODS[settings.method](settings, model, mapper)
    if settings.analysis.decoder or method.decoder:
        decoder = load_decoder(settings.analysis.decoder, model.channels).to(settings.device)
        return replace(method, terms=(*method.terms, decoder.about))
    return method


def _ensf(settings: CycleSettings, model: Model, mapper: Map) -> Method:
    return Method(_local(Ensf, settings, model, mapper))


def _letkf(settings: CycleSettings, model: Model, mapper: Map) -> Method:
    return Method(_local(Letkf, settings, model, mapper), heavy_tails=False)


def _latent_3dvar(settings: CycleSettings, model: Model, mapper: Map) -> Method:
    if settings.latent.names_an_autoencoder:
        raise InputError(
            f"{settings.method} has no autoencoder, so `latent` keys do not apply to it: "
            "unset them, or use the method vae-3dvar"
        )
    return replace(_ensf(settings, model, mapper), decoder=True)


def _latent_4dvar(settings: CycleSettings, model: Model, mapper: Map) -> Method:
    dynamics = load_dynamics(settings.model, settings.weights, model.channels, settings.device)
    return replace(_latent_3dvar(settings, model, mapper), dynamics=dynamics)


def _vae_3dvar(settings: CycleSettings, model: Model, mapper: Map) -> Method:
    return Method(Vae3dVar(_autoencoder(settings, model), settings.latent), gain=_gain(settings))


def _latent_filter(update: Filter, settings: CycleSettings, model: Model, mapper: Map) -> Method:
    members = LatentFilter(_autoencoder(settings, model), settings.latent, update)
    return Method(members, gain=_gain(settings), pointwise_only=True)


def _ld_ensf(settings: CycleSettings, model: Model, mapper: Map) -> Method:
    return Method(load_ld_ensf(settings, model.grid, model.channels), gain=1, pointwise_only=True)


METHODS: dict[str, Callable[[CycleSettings, Model, Map], Method]] = {
    "ensf": _ensf,
    "letkf": _letkf,
    "latent-3dvar": _latent_3dvar,
    "latent-4dvar": _latent_4dvar,
    "vae-3dvar": _vae_3dvar,
    "latent-ensf": partial(_latent_filter, "ensf"),
    "latent-enkf": partial(_latent_filter, "enkf"),
    "latent-letkf": partial(_latent_filter, "letkf"),
    "ld-ensf": _ld_ensf,
}


def _local(kind: type[LocalFilter], settings: CycleSettings, model: Model, mapper: Map) -> Analysis:
    width, depth = settings.analysis.horizontal_km, settings.analysis.vertical
    spacing = max(width / _COLUMNS_PER_HALF_WIDTH, KM_PER_DEGREE * model.grid.spacing)
    return kind(Localisation(width, depth, spacing, _nodes(model.channels)), map=mapper)


def _nodes(channels: Channels) -> tuple[float, ...]:
    """The levels to solve at: the state's own, if it has no more than the usual nodes."""
    levels = {channel.level or 1000 for channel in channels}
    return tuple(sorted(levels)) if len(levels) <= len(Localisation.levels) else Localisation.levels


def _autoencoder(settings: CycleSettings, model: Model) -> Autoencoder:
    return load_autoencoder(settings.latent.weights, model.grid, model.channels).to(settings.device)


def _gain(settings: CycleSettings) -> float:
    """The papers' forms stand alone."""
    papers = settings.latent.decode == "state" or settings.latent.score != "calibrated"
    return 1 if papers else _LATENT_GAIN
