"""The methods that cycle a whole state in the twins with sparse observations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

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
from firstguess.latent.registry import on_autoencoder
from firstguess.observing.observed import Observed

PUBLISHED = LatentSettings(score="paired", decode="state")
_LOCAL: dict[str, type[LocalFilter]] = {"ensf": Ensf, "letkf": Letkf, "enkf": Enkf}
_LATENT = ("latent-ensf", "latent-ensf-published", "latent-enkf", "latent-letkf", "latent-3dvar")
METHODS = ("none", *_LOCAL, "ensf-published", *_LATENT)


@dataclass(frozen=True)
class Tuning:
    """Of the local filters."""

    half_width_km: float
    inflation: float


def choose(name: str, model: Model, tuning: Tuning, trained: Callable[[], Autoencoder]) -> Analysis:
    """`trained` is called only if the method needs it."""
    if name == "none":
        return _no_analysis
    if name == "ensf-published":
        return _published
    if name in _LOCAL:
        spacing = max(tuning.half_width_km / 3, 111 * model.grid.spacing)
        localisation = Localisation(tuning.half_width_km, spacing_km=spacing)
        return _LOCAL[name](localisation, inflation=tuning.inflation)
    network, published = trained(), name.endswith("-published")
    analysis = on_autoencoder(
        name.removesuffix("-published"),
        network,
        PUBLISHED if published else LatentSettings(),
        model,
    )
    return _OnFields(analysis, len(network.channels))


def _no_analysis(background: State, observed: Observed, seed: int) -> State:
    return background


def _published(background: State, observed: Observed, seed: int) -> State:
    """With the latent filters' scaling, on fields in standard units. It would blow up without."""
    assert isinstance(observed.operator, Selection)
    values, index = background.values, observed.operator.index
    deviation, mean = torch.std_mean(values, (0, 2, 3), keepdim=True)
    deviation, mean = (x.expand_as(values[:1]).flatten() for x in (deviation + 1e-12, mean))
    seen, value = torch.zeros_like(mean, dtype=torch.bool), mean.clone()
    seen[index], value[index] = True, observed.value
    members, value = ((x - mean) / deviation for x in (values.flatten(1), value))
    standard = score.published(members, value, PUBLISHED, seed, seen)
    return background.with_values((standard * deviation + mean).view_as(values))


@dataclass(frozen=True)
class _OnFields:
    """An autoencoder knows the first channels. Any others are parameters, and stay as they are."""

    analysis: Analysis
    count: int

    def __call__(self, background: State, observed: Observed, seed: int) -> State:
        fields = background.select(background.channels[: self.count])
        values = self.analysis(fields, observed, seed).values
        return replace(
            background, values=torch.cat([values, background.values[:, self.count :]], 1)
        )
