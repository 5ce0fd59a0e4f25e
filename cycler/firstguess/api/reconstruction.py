"""The fields of an ld-ensf run at any place and time."""

from __future__ import annotations

import os
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike

from firstguess.config.cycle import CycleSettings
from firstguess.config.loading import nest
from firstguess.config.run import as_time
from firstguess.core.bundle import read_bundle
from firstguess.latent.ld_ensf import load_ld_ensf, stored_latent
from firstguess.store.layout import iso
from firstguess.store.reading import open_cycle
from firstguess_obsproc.errors import InputError


@torch.no_grad()
def reconstruct(
    cycle: str | os.PathLike[str], time: datetime | str, lat: ArrayLike, lon: ArrayLike
) -> xr.DataArray:
    """Each member's values (member, channel, point), from a cycle's latent state.

    Times after the cycle's are forecast by the LDNet, and interpolated between its steps.
    """
    stored = open_cycle(Path(cycle))
    keys = stored.record()["settings"]
    keys = {key: value for key, value in keys.items() if key.startswith(("latent.", "interval"))}
    settings = CycleSettings.model_validate(nest(keys))
    memory = stored.restart().memory
    latent = stored_latent(memory, torch.device("cpu"))
    if latent is None or (weights := settings.latent.weights) is None:
        raise InputError(f"{cycle}: has no latent state; name a cycle that ld-ensf analysed")
    bundle = read_bundle(weights, "ldnet")
    analysis = load_ld_ensf(settings, bundle.grid, bundle.channels)
    if not analysis.wrote(memory):
        raise InputError(f"{weights}: is not what {cycle} was made with; restore it")

    network, step, states = analysis.network, timedelta(hours=analysis.hours), [latent.joint]
    for _ in range(latent.step + 1, network.shape.steps):
        states.append(network.dynamics(states[-1]))
    end = stored.time + (len(states) - 1) * step
    if not stored.time <= as_time(time) <= end:
        raise InputError(f"{cycle}: reaches from {iso(stored.time)} to {iso(end)}, not to {time}")
    lats, lons = (np.ravel(axis).astype(float) for axis in np.broadcast_arrays(lat, lon))
    if not (np.isfinite(lons).all() and (np.abs(lats) <= 90).all()):
        raise InputError("latitudes must be from -90 to 90 degrees, and longitudes finite")
    run, steps = torch.stack(states, 1), (as_time(time) - stored.time) / step
    values = network.reconstruct(run, steps, torch.tensor(lats), torch.tensor(lons))
    names = [channel.name for channel in network.channels]
    coordinates = {"channel": names, "lat": ("point", lats), "lon": ("point", lons)}
    return xr.DataArray(values.numpy(), coordinates, ("member", "channel", "point"))
