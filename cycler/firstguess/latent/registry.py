"""The latent methods by name."""

from __future__ import annotations

from firstguess.analysis.method import Analysis
from firstguess.config.cycle import CycleSettings, LatentSettings
from firstguess.forecast.model import Model
from firstguess.latent.autoencoder import Autoencoder
from firstguess.latent.codec import load_autoencoder
from firstguess.latent.filters import LatentFilter
from firstguess.latent.ld_ensf import load_ld_ensf
from firstguess.latent.variational import Latent3dVar
from firstguess.latent.window import Latent4dVar


def load_latent(settings: CycleSettings, model: Model) -> Analysis:
    if settings.method == "ld-ensf":
        return load_ld_ensf(settings, model.grid, model.channels)
    network = load_autoencoder(settings.latent.weights, model.grid, model.channels)
    return on_autoencoder(settings.method, network.to(settings.device), settings.latent, model)


def on_autoencoder(
    name: str, network: Autoencoder, settings: LatentSettings, model: Model
) -> Analysis:
    match name:
        case "latent-3dvar":
            return Latent3dVar(network, settings)
        case "latent-4dvar":
            return Latent4dVar(Latent3dVar(network, settings), model)
        case "latent-enkf":
            return LatentFilter(network, settings, "enkf")
        case "latent-letkf":
            return LatentFilter(network, settings, "letkf")
        case "latent-ensf":
            return LatentFilter(network, settings, "ensf")
    raise ValueError(f"{name} is no method on an autoencoder")
