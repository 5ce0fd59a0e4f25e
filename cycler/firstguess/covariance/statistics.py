"""What a run has learned of its errors, and the variances that follow from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firstguess.core.bundle import Bundle, read_bundle, write_bundle
from firstguess.covariance.basis import MAP, MAP_LAT, Variances
from firstguess.covariance.effects import Effects, Factor, multipliers
from firstguess.covariance.lattice import node_count, spiral
from firstguess.covariance.modes import DEPTHS, LENGTHS_KM, Modes, Source
from firstguess_obsproc import types
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Floats, cartesian
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.superobs import Index
from firstguess_obsproc.types.base import CLASSES, CODES

LAYER_EDGES_HPA = (
    70,
    175,
    350,
    550,
    800,
)  # Layer 0 is the highest; the one after the last, the ground.
SURFACE = len(LAYER_EDGES_HPA) + 1
REPORT_CLASSES = (CLASSES, CODES, SURFACE + 1)  # report types or channels, variables and layers
SOUNDING_DEPTHS = (0.3, 1.2)  # in ln p, of the errors that a sounding's levels share
# Of a report's error: its own, what the reports of one superob share, and those.
PARTS = 2 + len(SOUNDING_DEPTHS)

_PREFIX = "statistics/"  # in a restart's memory
_SETTLING = 2.5  # cycles
_ZONES = (-90, -50, -25, 0, 25, 50, 90)
_REGION_KM = 1800.0
_TROPICS = 0.4  # balanced variance on the equator, as a share of that beyond 30 degrees
_FAMILIES = {Source.TEMPERATURE: 1, Source.HUMIDITY: 2, Source.PRESSURE_SLOPE: 4}
_FAMILIES |= dict.fromkeys((Source.SCREEN, Source.SCREEN_LAND, Source.SCREEN_SLOPE), 3)


@dataclass(frozen=True, eq=False)
class Statistics:
    background: Effects = field(default_factory=dict)
    reports: Effects = field(default_factory=dict)
    ensemble_odds: float = 0.0  # ln of the ensemble term's weight over its smoothed copy's
    cycles: float = 0.0  # how many it has learned from
    weights: Mapping[str, float] = field(default_factory=dict)  # of B's further terms, by name

    @property
    def settled(self) -> bool:
        """Whether enough is known that a surprise is likelier a fault than a lesson."""
        return self.cycles > _SETTLING

    @property
    def ensemble_weight(self) -> float:
        return float(1 / (1 + np.exp(-self.ensemble_odds)))

    def to_memory(self) -> dict[str, Tensor]:
        named = {f"background/{name}": effect for name, effect in self.background.items()}
        named |= {f"reports/{name}": effect for name, effect in self.reports.items()}
        named |= {f"weights/{name}": np.array([weight]) for name, weight in self.weights.items()}
        named["scalars"] = np.array([self.ensemble_odds, self.cycles])
        return {_PREFIX + name: torch.tensor(value).float() for name, value in named.items()}

    @classmethod
    def from_memory(cls, memory: Mapping[str, Tensor]) -> Statistics | None:
        def under(prefix: str) -> dict[str, Floats]:
            return {
                name.removeprefix(_PREFIX + prefix): tensor.cpu().double().numpy()
                for name, tensor in memory.items()
                if name.startswith(_PREFIX + prefix)
            }

        if (scalars := under("scalars").get("")) is None:
            return None
        odds, cycles, *decoder = scalars.tolist()  # Release 0.1 kept one weight there.
        weights = dict(zip(["decoder"], decoder, strict=False))
        weights |= {name: weight.item() for name, weight in under("weights/").items()}
        return cls(under("background/"), under("reports/"), odds, cycles, weights)


def write_statistics(path: Path, statistics: Statistics, provenance: Mapping[str, Any]) -> None:
    write_bundle(path, Bundle("errors", MAP, (), {}, statistics.to_memory(), provenance))


def read_statistics(path: Path) -> Statistics:
    """To start a run from, so the run's own first cycles still learn quickly."""
    tensors = read_bundle(path, "errors").tensors
    θ = Statistics.from_memory(tensors)
    if θ is None or not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path}: its statistics are missing or damaged; train them again")
    return replace(θ, cycles=0)


def forecast_variance(modes: Modes, effects: Effects, cold: bool = False) -> Variances:
    """What one forecast adds to the error, or all of a `cold` start's error."""
    variance = _by_latitude(modes, modes.forecast, 1)
    if cold:
        variance += climate_variance(modes)
    if effects:
        variance *= multipliers(background_factors(modes), effects)
    return variance


def climate_variance(modes: Modes) -> Variances:
    """The error of a guess from another day."""
    return _by_latitude(modes, modes.climate, 1.5)


def _by_latitude(modes: Modes, variance: Floats, power: float) -> Variances:
    poleward = np.sin(np.radians(3 * np.abs(MAP.lat).clip(max=30)))[:, None] ** 2
    balanced = (_TROPICS + (1 - _TROPICS) * poleward) ** power
    rows = variance * np.where(modes.source == Source.BALANCED, balanced, 1)
    return rows.astype(np.float32).repeat(MAP.lon.size, 0)


def background_factors(modes: Modes) -> list[Factor]:
    family = np.array([_FAMILIES.get(source, 0) for source in Source])[modes.source]
    axes = {
        "source": (modes.source, len(Source)),
        "family": (family, 5),
        "length": (modes.length, len(LENGTHS_KM)),
        "depth": (modes.depth, len(DEPTHS)),
        "layer": (layer_of(np.exp(modes.height)), SURFACE),
    }
    priors = {"all": 0.7, "source": 0.7, "length": 0.6, "layer": 0.4, "source length": 0.7}
    priors |= {"source depth": 0.5, "source layer": 0.6, "source length depth": 0.5}
    priors |= {"source length layer": 0.4, "source zone": 0.4, "length zone": 0.4}
    priors |= {"family layer zone": 0.3, "family region": 0.5}
    return [
        _factor(name, prior, axes, _regions(name.split()[-1])) for name, prior in priors.items()
    ]


def report_classes(table: Observations) -> Index:
    """A number for each report's type, variable and layer. The wind's components share theirs."""
    kind = types.ask(table, lambda one, part: one.error_class(part), int)
    variable = np.where(table.variable == Variable.V, Variable.U, table.variable)
    layer = np.where(table.surface, SURFACE, layer_of(table.pressure / 100))
    return np.asarray(np.ravel_multi_index((kind, variable, layer), REPORT_CLASSES))


def report_factors(classes: Index) -> list[Factor]:
    """The items are (part, class), flattened."""
    kind, variable, layer = np.unravel_index(np.tile(classes, PARTS), REPORT_CLASSES)
    axes = {
        "part": (np.repeat(np.arange(PARTS), len(classes)), PARTS),
        "type": (kind, REPORT_CLASSES[0]),
        "variable": (variable, REPORT_CLASSES[1]),
        "layer": (layer, REPORT_CLASSES[2]),
    }
    priors = {"variable": 0.7, "variable layer": 0.5, "type variable": 0.6, "part variable": 0.8}
    priors |= {"type variable layer": 0.4, "part variable layer": 0.5}
    return [_factor(name, prior, axes, np.ones((1, 1))) for name, prior in priors.items()]


def layer_of(hpa: Floats) -> Index:
    return np.searchsorted(LAYER_EDGES_HPA, hpa)


def _factor(name: str, prior: float, axes: dict[str, tuple[Index, int]], regions: Floats) -> Factor:
    """Its name lists the axes that it tells apart."""
    group, groups = np.zeros_like(axes["layer"][0]), 1
    for index, size in (axes[word] for word in name.split() if word in axes):
        group, groups = group * size + index, groups * size
    return Factor(name, prior, group, groups, regions.astype(np.float32))


@cache
def _regions(kind: str) -> Floats:
    if kind == "zone":
        return np.array([np.interp(MAP_LAT, _ZONES, hat) for hat in np.eye(len(_ZONES))]).T
    if kind == "region":
        places = cartesian(MAP.lat[:, None], MAP.lon).reshape(-1, 1, 3)
        apart = np.linalg.norm(places - cartesian(*spiral(node_count(_REGION_KM))), axis=-1)
        weight = np.exp(-2 * np.square(apart / _REGION_KM))
        weight[weight < 1e-8] = 0  # Their products would be subnormal, which is slow.
        return np.asarray(weight / weight.sum(1, keepdims=True))
    return np.ones((len(MAP_LAT), 1))
