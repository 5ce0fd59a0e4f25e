"""One analysis of plain arrays, with any operator."""

from __future__ import annotations

import math
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from firstguess.analysis.enkf import solve_perturbed
from firstguess.analysis.letkf import etkf, solve_linear, solve_precisely
from firstguess.analysis.local import scaled_rows
from firstguess.analysis.published import PublishedEnsf
from firstguess.analysis.relinearised import relinearised
from firstguess.api import checks
from firstguess.api.checks import Function, Values
from firstguess.api.taper import Taper
from firstguess.config.cycle import LatentSettings
from firstguess.config.loading import load_settings
from firstguess.config.settings import Settings
from firstguess.core.errors import RunError, unknown
from firstguess.core.state import State
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import Codec
from firstguess.latent.dense import Coder
from firstguess.latent.filters import Filter, LatentFilter, at_points, filter_latents, with_noise
from firstguess.latent.variational import vae_3dvar
from firstguess.observing.observed import Selection
from firstguess_kernels import random
from firstguess_obsproc.errors import InputError

KALMAN = ("ensf", "letkf", "enkf")
_FILTERS: dict[str, Filter] = {
    "latent-ensf": "ensf",
    "latent-enkf": "enkf",
    "latent-letkf": "letkf",
}
METHODS = {  # and their keywords
    **dict.fromkeys(KALMAN, ("localisation",)),
    "ensf-published": tuple(PublishedEnsf.model_fields),
    **dict.fromkeys(_FILTERS, ("network", "score", "scale", "decode")),
    "vae-3dvar": ("network", "decode", "covariance", "iterations"),
}
ROTATION_STREAM = 101  # of the random numbers, apart from a method's own
_SHARPEST = 100  # spread over error, beyond which the float32 kernels err by 1% of the spread

Members = TypeVar("Members")


@torch.inference_mode(False)  # Some methods need gradients.
def update(
    members: Members,
    y: Values,
    observe: Function | Values,
    error: Values,
    method: str = "ensf",
    seed: int = 0,
    *,
    localisation: Taper | None = None,
    inflation: float = 1,
    rotate: bool = False,
    network: Coder | Autoencoder | None = None,
    **keys: Any,
) -> Members:
    """The analysis of `members` (member, ...), as a new tensor or array like them.

    `y` is (observation,), and `error` its standard deviation, or one for all. `observe` is a torch
    function from (member, ...) to (member, observation), or indices into the flattened state.

    `ensf`, `letkf` and `enkf` take a `localisation`. `ensf-published` takes its sampler's keys:
    `steps`, `eps_alpha`, `eps_beta`, `score` and `clip`. `latent-ensf` and `vae-3dvar` take a
    `network`, and the keys of the configuration's `latent` section.

    Afterwards `inflation` multiplies the members' departures from their mean, and `rotate` mixes
    the members at random, keeping their mean and covariance.
    """
    _check_keywords(method, localisation, network, keys)
    if not 0 < inflation < math.inf:
        raise InputError(f"inflation must be above zero and finite, not {inflation}")
    prior = checks.finite("members", members)  # type: ignore[arg-type]
    if prior.ndim < 2 or len(prior) < 2 or not prior.numel():
        raise InputError(
            f"members have the shape {tuple(prior.shape)}: give (member, ...), with two or more"
        )
    value = checks.finite("y", y).to(prior)
    if value.ndim != 1:
        raise InputError(f"y has the shape {tuple(value.shape)}: give (observation,)")
    operator = checks.operator(observe, prior, len(value))
    if method == "ensf-published" and observe is torch.atan and prior.shape[1:] == value.shape:
        operator = torch.atan  # It has fused kernels.
    elif method in ("ensf", "ensf-published", "vae-3dvar") and callable(observe) and len(value):
        checks.require_gradient("observe", operator, prior, ", or use the method letkf")
    observations = (value, operator, checks.errors(error, len(value)).to(prior))

    with torch.no_grad():
        if not len(value):
            analysis = prior.clone()
        elif method in KALMAN:
            analysis = _kalman(prior, *observations, method, seed, localisation)
        elif network is None:
            analysis = settings_of(PublishedEnsf, **keys)(prior.flatten(1), *observations, seed)
        else:
            settings = settings_of(LatentSettings, **keys)
            analysis = _latent(prior.float(), *observations, method, seed, network, settings)
        analysis = analysis.to(prior)
        if rotate or inflation != 1:
            analysis = _inflated(analysis.flatten(1), inflation, seed if rotate else None)
    if not math.isfinite(analysis.sum()):
        raise RunError(f"{method} gave values that are not finite; check the scales of y and error")
    result: Members = checks.like(analysis.reshape(prior.shape), members)
    return result


def _check_keywords(method: str, taper: object, network: object, keys: dict[str, Any]) -> None:
    if method == "ld-ensf":
        raise InputError("ld-ensf remembers its past: use the filter that train_ldnet returns")
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    given = [*keys, *["localisation"] * (taper is not None), *["network"] * (network is not None)]
    if unused := [key for key in given if key not in METHODS[method]]:
        raise InputError(f"{method} takes {', '.join(METHODS[method])}, not {', '.join(unused)}")
    if not isinstance(taper, Taper | None):
        raise InputError("localisation must be a firstguess.Taper(points, stations, half_width)")
    is_coder = hasattr(network, "encode") and hasattr(network, "decode")
    if "network" in METHODS[method] and not is_coder:
        raise InputError(f"{method} needs a network with encode and decode: see train_autoencoder")


@lru_cache(32)
def settings_of(kind: type[Settings], **keys: Any) -> Any:
    """Checking keys takes longer than a small analysis, so the result is remembered."""
    return load_settings(kind, None, keys)


def _kalman(
    prior: Tensor,
    value: Tensor,
    observe: Function,
    error: Tensor,
    method: str,
    seed: int,
    taper: Taper | None,
) -> Tensor:
    members, noise = prior.flatten(1), None
    if method == "enkf":
        noise = random.normal(len(prior), len(value), seed, device=prior.device)
    if taper is None:
        kalman: Function = partial(etkf, members, value=value, error=error, noise=noise)
    else:
        domains = taper._domains(tuple(prior.shape[1:]), len(value))
        solver, extras = (solve_linear, ()) if noise is None else (solve_perturbed, (noise.T,))
        # The kernels work in float32, so of a float64 state they are given only the anomalies.
        single = members if members.dtype == torch.float32 else (members - members.mean(0)).float()
        single = single.reshape(len(prior), domains.shares.shape[1], -1)

        def kalman(equivalents: Tensor) -> Tensor:
            rows = scaled_rows(equivalents, value, error)
            sharp = rows[:, :-1].norm(dim=1).max() > _SHARPEST * len(prior) ** 0.5
            analysis = domains.analyse(single, rows, solve_precisely if sharp else solver, extras)
            if members.dtype == torch.float32:
                return analysis.flatten(1)
            return members + (analysis - single).flatten(1)

    if method == "ensf" and not isinstance(observe, Selection):
        return relinearised(members, observe, error, kalman)
    return kalman(observe(members))


def _latent(
    members: Tensor,
    value: Tensor,
    observe: Function,
    error: Tensor,
    method: str,
    seed: int,
    network: Coder | Autoencoder,
    settings: LatentSettings,
) -> Tensor:
    value, error, codec = value.float(), error.float().clone(), _codec(network, members)
    if method == "vae-3dvar":
        checks.require_gradient("decode", codec.decoder, codec.encode(members[:2]), "")

        def cost(values: Tensor) -> Function:
            return lambda states: ((observe(states) - values) / error).square().sum(1) / 2

        return vae_3dvar(codec, members, value, error, cost, settings, seed)
    if isinstance(network, Autoencoder):
        if not isinstance(observe, Selection) or observe.index is None:
            raise InputError(f"with a network for a grid, {method} needs observe to be indices")
        state = State(members, network.grid, network.channels, datetime.now(UTC))
        observed = at_points(network.grid, observe.index, value, error)
        return LatentFilter(network, settings, _FILTERS[method])(state, observed, seed).values
    if method != "latent-ensf":
        raise InputError(f"{method} needs a network for a grid: use latent-ensf")
    if not hasattr(network, "encode_observations"):
        raise InputError("latent-ensf needs encode_observations: train_autoencoder can add it")
    shape = codec.encode(members[:2]).shape[1:]
    encode = checks.shaped("encode_observations", network.encode_observations, shape)
    encoded = encode(torch.cat([value[None], with_noise(observe(members), error, seed)]))
    return filter_latents(codec, members, encoded, settings, seed)


def _codec(network: Coder | Autoencoder, members: Tensor) -> Codec:
    shape = tuple(members.shape[1:])
    if isinstance(network, Autoencoder):
        if shape != (known := (len(network.channels), *network.grid.shape)):
            raise InputError(f"the network is for states of the shape {known}, not {shape}")
        return Codec.of(network)
    encode = checks.shaped("encode", network.encode, None)
    decode = checks.shaped("decode", network.decode, shape)
    return Codec(encode, decode, len(members), getattr(network, "variance", None))


def _inflated(members: Tensor, inflation: float, seed: int | None) -> Tensor:
    """In place, unless a seed has the members mixed as well."""
    mean = members.mean(0)
    members -= mean
    if seed is not None:
        members = _rotation(len(members), seed).to(mean) @ members
    return members.mul_(inflation).add_(mean)


def _rotation(members: int, seed: int) -> Tensor:
    """A uniformly random orthogonal matrix that leaves the mean of any ensemble where it is."""
    noise = random.normal(2 * members, members, seed, ROTATION_STREAM).view(2, members, members)
    noise[:, :, 0] = 1
    q, r = torch.linalg.qr(noise.double())
    first, second = q * r.diagonal(dim1=1, dim2=2).sign()[:, None]
    return torch.mm(first, second.T)
