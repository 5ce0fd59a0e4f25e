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
from firstguess.latent.decoder import Decoder, load_decoder
from firstguess_obsproc.channels import Channels

# These only shape the members about the hybrid solve's mean.
HYBRID: dict[str, type[LocalFilter]] = {"ensf": Ensf, "letkf": Letkf}
LATENT = ("latent-ensf", "latent-enkf", "latent-letkf", "latent-3dvar", "latent-4dvar", "ld-ensf")
# Their encoders take values of single channels, which an occultation is not.
ENCODING = ("latent-ensf", "latent-enkf", "latent-letkf", "ld-ensf")
_VARIATIONAL = ("latent-3dvar", "latent-4dvar")
_COLUMNS_PER_HALF_WIDTH = 2.4  # weights vary no faster than the taper that makes them
_LATENT_SHARE = 0.5


def own_share(settings: CycleSettings, analysis: Analysis) -> float:
    """How much of a method's own increment the mean takes. The hybrid solve analyses the rest.

    That is the hybrid gain of Penny (2014). The papers' forms stand alone.
    """
    if isinstance(analysis, LocalFilter):
        return 0
    papers = settings.latent.decode == "state" or settings.latent.score != "calibrated"
    alone = papers or settings.method == "ld-ensf" or settings.analysis.static_share == 0
    return 1 if alone else _LATENT_SHARE


def _in_the_hybrid(settings: CycleSettings) -> bool:
    """Whether the method is variational and has the learned term, and no autoencoder."""
    latent = settings.latent
    papers = latent.weights or latent.decode == "state" or latent.covariance == "static"
    return settings.method in _VARIATIONAL and settings.analysis.static_share != 0 and not papers


def learned_term(settings: CycleSettings, channels: Channels) -> Decoder | None:
    if not (settings.analysis.decoder or _in_the_hybrid(settings)):
        return None
    return load_decoder(settings.analysis.decoder, channels).to(settings.device)


def load_method(settings: CycleSettings, model: Model, mapper: Map) -> Analysis:
    """For ensembles that this model forecasts."""
    name = "ensf" if _in_the_hybrid(settings) else settings.method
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
