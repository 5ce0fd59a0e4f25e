"""The smallest run that still does everything, on simulated 2 m temperatures."""

import json
import os
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow.csv
import yaml
from click.testing import CliRunner

from firstguess.cli import main
from firstguess.config.loading import flatten
from firstguess.store.layout import name_of, sha256
from firstguess.store.reading import list_cycles
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.writers.prepbufr import write_prepbufr

HOUR = timedelta(hours=1)
START = datetime(2017, 10, 28, 0, tzinfo=UTC)
STATIONS = 12

TINY = {
    "model": "persistence",
    "report": False,
    "grid": 30,
    "channels": ["t2m"],
    "ensemble.members": 4,
    "analysis.iterations": 3,
}


def cycle_time(n):
    return START + 6 * HOUR * n


def names(*numbers):
    return [name_of(cycle_time(n)) for n in numbers]


def climate(lat):
    return 300 - 35 * np.sin(np.radians(lat)) ** 2


def reports(time):
    """The same for the same time."""
    lat, lon = np.linspace(-55, 55, STATIONS), np.arange(STATIONS) * 97.0 % 360
    noise = np.random.default_rng(int(time.timestamp())).normal(size=STATIONS)
    return Observations.of(
        time=np.datetime64(int(time.timestamp()), "s"),
        station=[f"S{n:02}" for n in range(STATIONS)],
        lat=lat,
        lon=lon,
        elevation=0,
        surface=True,
        variable=Variable.T,
        value=climate(lat) + noise,
        error=2,
    )


def deliver(folder, time, *, at=None, name=None):
    """Write a cycle's prepbufr file, as if it had arrived `at` that time."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / (name or f"{name_of(time)}.bufr")
    write_prepbufr(path, reports(time), time)
    return stamp(path, at or time + 4 * HOUR)


def write_csv(path, times):
    """Quicker to read than prepbufr, whose decoder runs in a process of its own."""
    path.parent.mkdir(parents=True, exist_ok=True)
    pyarrow.csv.write_csv(Observations.concatenate(list(map(reports, times))).to_arrow(), path)
    return path


def stamp(path, time):
    os.utime(path, (time.timestamp(), time.timestamp()))
    return path


def cut_short(path):
    """Returns what it was."""
    whole, status = path.read_bytes(), path.stat()
    path.write_bytes(whole[:-40])
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    return whole


def write_guess(path, time, warmer=0.0):
    grid = Grid.regular(TINY["grid"])
    values = np.broadcast_to(climate(grid.lat)[:, None] + warmer, (1, *grid.shape))
    write_grib(path, Fields(values.astype(np.float32), grid, parse_channels(["t2m"]), time))
    return path


def write_uniform(path, time, **values):
    grid = Grid.regular(TINY["grid"])
    fields = np.float32(list(values.values()))[:, None, None] * np.ones(grid.shape, np.float32)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_grib(path, Fields(fields, grid, parse_channels(values), time))
    return path


def settings(root, **keys):
    """For a run in root/out on the files in root/obs, with its first guess written."""
    (root / "obs").mkdir(parents=True, exist_ok=True)
    paths = {"obs": root / "obs", "out": root / "out"}
    paths["first_guess"] = write_guess(root / "guess.grib2", START)
    return TINY | paths | {"start": START} | flatten(keys)


def replay(root, cycles, **keys):
    """The settings of a replay, with its files written."""
    for n in range(cycles):
        deliver(root / "obs", cycle_time(n))
    return settings(root, end=cycle_time(cycles - 1)) | flatten(keys)


def save(path, keys):
    path.write_text(yaml.safe_dump(json.loads(json.dumps(keys, default=str))))
    return path


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def made(directory):
    return [cycle.path.name for cycle in list_cycles(directory)]


def contents(directory):
    """Every file of every cycle, apart from the timings."""
    return {
        f"{cycle.path.name}/{path.name}": (
            cycle.record() | {"timings": None} if path.name == "cycle.json" else sha256(path)
        )
        for cycle in list_cycles(directory)
        for path in sorted(cycle.path.iterdir())
    }
