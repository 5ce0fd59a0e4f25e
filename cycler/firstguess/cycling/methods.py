"""Analysis methods by name."""

from __future__ import annotations

from firstguess.analysis.ensf import Ensf
from firstguess.analysis.letkf import Letkf
from firstguess.analysis.local import LocalFilter
from firstguess.analysis.localisation import Localisation
from firstguess.analysis.method import Analysis
from firstguess.config.cycle import CycleSettings
from firstguess.core.errors import unknown
from firstguess.core.mapping import Map
from firstguess.forecast.model import Model
from firstguess_obsproc.channels import Channels

# These share the increment with the static covariance.
HYBRID: dict[str, type[LocalFilter]] = {"ensf": Ensf, "letkf": Letkf}
LATENT = ("latent-ensf", "latent-enkf", "latent-letkf", "latent-3dvar", "latent-4dvar", "ld-ensf")
# Their encoders take values of single channels, which an occultation is not.
ENCODING = ("latent-ensf", "latent-enkf", "latent-letkf", "ld-ensf")
_COLUMNS_PER_HALF_WIDTH = 2.4  # weights vary no faster than the taper that makes them


def load_method(settings: CycleSettings, model: Model, mapper: Map) -> Analysis:
    """For ensembles that this model forecasts."""
    name = settings.method
    if name in LATENT:
        from firstguess.latent.registry import load_latent

        return load_latent(settings, model)
    if name not in HYBRID:
        raise unknown("method", name, [*HYBRID, *LATENT])
    width, depth = settings.analysis.horizontal_km, settings.analysis.vertical
    spacing = max(width / _COLUMNS_PER_HALF_WIDTH, 111 * model.grid.spacing)
    return HYBRID[name](Localisation(width, depth, spacing, _nodes(model.channels)), map=mapper)


def _nodes(channels: Channels) -> tuple[float, ...]:
    """The levels to solve at: the state's own, if it has no more than the usual nodes."""
    levels = {channel.level or 1000 for channel in channels}
    return tuple(sorted(levels)) if len(levels) <= len(Localisation.levels) else Localisation.levels
