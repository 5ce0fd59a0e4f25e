"""Run directories whose every value is known in closed form."""

import json
import zlib
from datetime import timedelta

import numpy as np
import torch

from firstguess.core.restart import Restart
from firstguess.core.state import State
from firstguess.store import layout
from firstguess.store.restart_file import write_restart
from firstguess_obsproc.channels import DEFAULT_CHANNELS, Channel
from firstguess_obsproc.fields import Fields, write_grib
from support.gribs import GRID, TIME

EARLIER = TIME - timedelta(hours=6)
_SIZES = {"z": 5e4, "q": 1e-4, "t": 240, "t2m": 280, "msl": 1e5, "sp": 9e4}


def truth(name, lat, lon, time=TIME):
    """A field that differs from that of any other channel, time or orientation."""
    φ, λ = np.radians(lat), np.radians(lon)
    phase = zlib.crc32(f"{name}{time:%H}".encode())
    wave = np.sin(φ) * np.cos(phase) + np.cos(φ) * np.sin(λ + phase // 7)
    return _SIZES.get(Channel.parse(name).variable, 10) * (1 + 0.05 * wave)


def true_fields(channels, grid=GRID, time=TIME):
    values = [truth(channel.name, grid.lat[:, None], grid.lon, time) for channel in channels]
    return Fields(np.array(values, np.float32), grid, tuple(channels), time)


def stored_run(folder, channels=DEFAULT_CHANNELS, grid=GRID, ensemble_grid=None):
    """Two cycles. The members are the analysis ± 1, and the background is the analysis + 2."""
    for time in EARLIER, TIME:
        cycle = folder / layout.name_of(time)
        cycle.mkdir(parents=True)
        mean = true_fields(channels, grid, time)
        for kind, values in ("analysis", mean.values), ("background", mean.values + 2):
            write_grib(cycle / f"{kind}.grib2", Fields(values, grid, channels, time), kind)
        spread = Fields(np.full_like(mean.values, 2**0.5), grid, channels, time)
        write_grib(cycle / "spread.grib2", spread, "spread")

        coarse = true_fields(channels, ensemble_grid or grid, time)
        members = torch.tensor(np.array([coarse.values - 1, coarse.values + 1]))
        control = State(torch.tensor(mean.values[None]), grid, channels, time)
        ensemble = State(members, coarse.grid, channels, time)
        restart = Restart((ensemble,), (control,) if ensemble_grid else ())
        write_restart(cycle / layout.RESTART, restart)

        files = {path.name: layout.sha256(path) for path in cycle.iterdir()}
        record = {"format": 1, "time": layout.iso(time), "status": "analysed", "files": files}
        (cycle / layout.RECORD).write_text(json.dumps(record))
    return cycle
