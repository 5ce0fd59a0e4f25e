"""Write the demo's input files, and score the run that was made from them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from firstguess.core.state import State
from firstguess.core.terrain import load_terrain
from firstguess.demo import satellites
from firstguess.demo.stations import Stations
from firstguess.forecast.climatology import climatology
from firstguess.store.layout import FEEDBACK, name_of
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, read_fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.thermo import GRAVITY
from firstguess_obsproc.writers.prepbufr import write_prepbufr
from firstguess_obsproc.writers.table import write_table

_CONFIG = """\
# The demo's run, on simulated weather. Paths start from this file's folder.
obs: [simulated.%Y%m%d%H.prepbufr, satellites.%Y%m%d%H.parquet]
cold_start: climatology.grib2
withhold: withheld.txt
start: {start}
end: {end}
out: ..
label: This weather is simulated, and so are the stations and satellites that report it.
grid: 3.75
ensemble:
  members: 16
analysis:
  iterations: 30
"""
_OCCULTATIONS, _WINDS, _SPOTS = 300, 2000, 1500  # in a cycle
_SCORED = {"z500": ("m", GRAVITY), "t850": ("K", 1.0), "u300": ("m/s", 1.0), "msl": ("hPa", 100.0)}


def write_case(out: Path, truth: Sequence[State]) -> Path:
    """Fill `out/input` and return the configuration's path."""
    folder = out / "input"
    config = folder / "demo.yaml"
    if out.is_dir() and not config.exists() and set(out.iterdir()) - {folder}:
        raise InputError(f"{out}: holds files that are not a demo's; choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    terrain, random, orbits = load_terrain(), np.random.default_rng(0), np.random.default_rng(1)
    stations = Stations(terrain, random)
    (folder / "withheld.txt").write_text("".join(f"{name}\n" for name in stations.withheld))
    for state in truth:
        path = folder / f"simulated.{name_of(state.time)}.prepbufr"
        write_prepbufr(path, stations.observe(state, random), state.time)
        seen = [satellites.occultations(state, terrain, _OCCULTATIONS, orbits)]
        seen += [satellites.winds(state, terrain, _WINDS, orbits)]
        seen += [satellites.radiances(state, terrain, _SPOTS, orbits)]
        path = folder / f"satellites.{name_of(state.time)}.parquet"
        write_table(path, Observations.concatenate(seen))
    guess = climatology(truth[0].time, Grid.regular(3.75), truth[0].channels)
    fields = Fields(guess.values[0].numpy(), guess.grid, guess.channels, guess.time)
    write_grib(folder / "climatology.grib2", fields)
    config.write_text(_CONFIG.format(start=name_of(truth[0].time), end=name_of(truth[-1].time)))
    return config


def score_table(out: Path, truth: Sequence[State]) -> Iterator[str]:
    titles = [*(f"{name}, {unit}" for name, (unit, _) in _SCORED.items()), "withheld t, K"]
    yield f"{'cycle':10}" + "".join(f"{title:>15}" for title in titles)
    for state in truth:
        folder = out / name_of(state.time)
        before, after = (_errors(folder / f"{k}.grib2", state) for k in ("background", "analysis"))
        pairs = [*zip(before, after, strict=True), _withheld_errors(folder / FEEDBACK)]
        yield folder.name + "".join(f"{f'{b:.1f} > {a:.1f}':>15}" for b, a in pairs)


def _errors(path: Path, truth: State) -> list[float]:
    """Root mean square over the globe."""
    channels = parse_channels(_SCORED)
    values = read_fields(path, channels, truth.grid).values
    squares = (values - truth.select(channels).values[0].numpy()) ** 2
    means = np.average(squares.mean(-1), axis=-1, weights=truth.grid.row_weights)
    return [mean**0.5 / size for mean, (_, size) in zip(means, _SCORED.values(), strict=True)]


def _withheld_errors(path: Path) -> tuple[float, float]:
    rows = pq.read_table(path, filters=[("fate", "=", "withheld"), ("variable", "=", "t")])
    before, after = (float(np.mean(rows[name].to_numpy() ** 2)) ** 0.5 for name in ("omb", "oma"))
    return before, after
