"""The models, the method and the error statistics that a configuration asks for."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from datetime import timedelta

import torch

from firstguess.analysis import initialisation
from firstguess.config.cycle import CycleSettings
from firstguess.core.mapping import Map
from firstguess.core.terrain import Terrain, read_terrain
from firstguess.covariance.basis import Basis, basis_for
from firstguess.covariance.statistics import Statistics, read_statistics
from firstguess.covariance.tuning import Prior
from firstguess.cycling import members
from firstguess.cycling.methods import Method, load_method
from firstguess.forecast.carried import analysed_channels
from firstguess.forecast.learned import Learned
from firstguess.forecast.model import Model
from firstguess.forecast.registry import load_model
from firstguess_obsproc.channels import Channels, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.station_lists import read_station_list

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class System:
    settings: CycleSettings
    model: Model
    ensemble_model: Model  # of the analysed channels; the same object if there is no control
    method: Method
    withheld: frozenset[str]
    rejected: frozenset[str]
    mapper: Map
    terrain: Terrain | None  # the user's
    prior: Prior
    identity: str  # of the models and that prior; what was learned under another is dropped
    members_model: str = ""  # in words

    @property
    def grid(self) -> Grid:
        return self.model.grid

    @property
    def channels(self) -> Channels:
        """Those that are analysed. The control also holds the model's carried ones."""
        return analysed_channels(self.model)

    @property
    def has_control(self) -> bool:
        return self.ensemble_model is not self.model

    @property
    def damps_members(self) -> bool:
        """Whether they are forecast by one of our own networks, which damp their eddies."""
        return isinstance(getattr(self.ensemble_model, "leader", self.ensemble_model), Learned)

    @property
    def basis(self) -> Basis:
        return basis_for(self.grid, self.channels)


def main_model(settings: CycleSettings) -> Model:
    _check_device(settings.device)
    return load_model(
        settings.model,
        settings.weights,
        Grid.regular(settings.grid) if settings.grid else None,
        parse_channels(settings.channels) if settings.channels else None,
        settings.device,
    )


def build_system(settings: CycleSettings, mapper: Map = map, identity: str = "") -> System:
    model = main_model(settings)
    for_members, words = members.ensemble_model(settings, model)
    system = assemble(settings, model, for_members, mapper, identity)
    if system.has_control:
        log.info("%s makes one forecast, and the members are forecast by %s", settings.model, words)
    if not initialisation.whole_levels(system.channels):
        log.info("analyses are not initialised, for that needs %s", initialisation.NEEDS)
    return replace(system, members_model=words)


def assemble(
    settings: CycleSettings,
    model: Model,
    ensemble_model: Model,
    mapper: Map = map,
    identity: str = "",
) -> System:
    grid = model.grid
    if not grid.periodic or min(grid.lat[0], -grid.lat[-1]) < 90 - 2 * grid.spacing:
        raise InputError(f"a state must cover the globe, and this {grid} does not")
    parse_channels(channel.name for channel in model.channels)
    if carried := set(ensemble_model.channels) - set(analysed_channels(model)):
        raise InputError(f"{min(map(str, carried))} is carried and never analysed: leave it out")
    for step in {model.step, ensemble_model.step}:
        if timedelta(hours=settings.interval) % step:
            raise InputError(
                f"a model step of {step / timedelta(hours=1):g} h does not divide "
                f"the interval of {settings.interval} h: change `interval`"
            )
    withheld, rejected = (
        read_station_list(path) if path else frozenset()
        for path in (settings.withhold, settings.qc.reject)
    )
    method = load_method(settings, ensemble_model, mapper)
    terrain = read_terrain([settings.terrain], grid) if settings.terrain else None
    if settings.terrain and not terrain:
        raise InputError(f"{settings.terrain}: holds no usable orography; give another `terrain`")
    first = read_statistics(settings.analysis.errors) if settings.analysis.errors else Statistics()
    prior = Prior(first, settings.ensemble.model_error, settings.analysis.static_share)
    parts = (method, withheld, rejected, mapper, terrain, prior, identity)
    return System(settings, model, ensemble_model, *parts)


def _check_device(name: str) -> None:
    kind, _, number = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and (number or "0").isdecimal()):
        raise InputError(f"unknown device {name!r}: use cpu, cuda or cuda:N")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise InputError(f"this installation of PyTorch sees no device {name}: use cpu")
