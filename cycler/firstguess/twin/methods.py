"""The twins' analysis methods by name, apart from LD-EnSF, which cycles no whole state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch

from firstguess.analysis.enkf import Enkf
from firstguess.analysis.ensf import Ensf
from firstguess.analysis.letkf import Letkf
from firstguess.analysis.local import LocalFilter
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.method import Analysis
from firstguess.analysis.published import Selection
from firstguess.config.cycle import LatentSettings
from firstguess.core.state import State
from firstguess.forecast.model import Model
from firstguess.latent import score
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.filters import Filter, LatentFilter
from firstguess.latent.variational import Vae3dVar
from firstguess.observing.observed import Observed
from firstguess_obsproc.grid import KM_PER_DEGREE

PUBLISHED = LatentSettings(score="paired", decode="state")
_LOCAL: dict[str, type[LocalFilter]] = {"ensf": Ensf, "letkf": Letkf, "enkf": Enkf}
_LATENT = ("latent-ensf", "latent-ensf-published", "latent-enkf", "latent-letkf", "vae-3dvar")
METHODS = ("none", "oi", *_LOCAL, "ensf-published", *_LATENT)


@dataclass(frozen=True)
class Tuning:
    """The settings of a local filter in one experiment."""

    half_width: float  # km, unless `filter` is given another unit
    inflation: float
    rotate: bool = False

    def filter(self, name: str, unit_km: float = 1, spacing_km: float | None = None) -> Analysis:
        localisation = Localisation(self.half_width * unit_km, spacing_km=spacing_km)
        return _LOCAL[name](localisation, inflation=self.inflation, rotate=self.rotate)


def choose(name: str, model: Model, tuning: Tuning, trained: Callable[[], Autoencoder]) -> Analysis:
    """Any method that cycles a model. `trained` is called only if the method needs it."""
    if name == "none":
        return lambda background, observed, seed: background
    if name == "ensf-published":
        return _published
    if name in _LOCAL:
        return tuning.filter(
            name, spacing_km=max(tuning.half_width / 3, KM_PER_DEGREE * model.grid.spacing)
        )
    network, settings = trained(), PUBLISHED if name.endswith("-published") else LatentSettings()
    if name == "vae-3dvar":
        return on_fields(Vae3dVar(network, settings), len(network.channels))
    update = cast(Filter, name.split("-")[1])
    return on_fields(LatentFilter(network, settings, update), len(network.channels))


def on_fields(analysis: Analysis, count: int) -> Analysis:
    """Analyse the first `count` channels. The others are a flow's parameters, and are kept."""

    def analyse(background: State, observed: Observed, seed: int) -> State:
        fields = analysis(background.select(background.channels[:count]), observed, seed)
        return background.with_values(torch.cat([fields.values, background.values[:, count:]], 1))

    return analyse


def _published(background: State, observed: Observed, seed: int) -> State:
    """The papers' sampler, on fields in standard units. In their own units it would blow up."""
    assert isinstance(observed.operator, Selection)
    values, index = background.values, observed.operator.index
    deviation, mean = torch.std_mean(values, (0, 2, 3), keepdim=True)
    deviation, mean = (x.expand_as(values[:1]).flatten() for x in (deviation + 1e-12, mean))
    seen, value = torch.zeros_like(mean, dtype=torch.bool), mean.clone()
    seen[index], value[index] = True, observed.value
    members, value = ((x - mean) / deviation for x in (values.flatten(1), value))
    standard = score.published(members, value, PUBLISHED, seed, seen)
    return background.with_values((standard * deviation + mean).view_as(values))
