"""What is needed to make a stored cycle again, from its own folder."""

from __future__ import annotations

from dataclasses import replace

import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch

from firstguess.config.cycle import CycleSettings
from firstguess.config.loading import keys, load_settings
from firstguess.cycling.system import System
from firstguess.operate.position import digest
from firstguess.store.layout import FEEDBACK
from firstguess.store.reading import StoredCycle
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.readers import read_observations


def observations_of(cycle: StoredCycle) -> tuple[Observations, list[tuple[str, int]]]:
    """With their files, unless thinning has lost which rows came from which."""
    path = cycle.file(FEEDBACK)
    if not pq.read_metadata(path).num_rows:
        return Observations.concatenate([]), []
    table = read_observations(path).observations
    files = [(entry["path"], entry["values"]) for entry in cycle.record()["inputs"]]
    return table, files if sum(size for _, size in files) == len(table) else []


def settings_of(cycle: StoredCycle) -> CycleSettings:
    """Without its lists of stations, which may have changed since."""
    record = cycle.record()
    given = {key: value for key, value in record["settings"].items() if key in keys(CycleSettings)}
    given |= {"withhold": None, "qc.reject": None}
    if not torch.cuda.is_available():
        given["device"] = "cpu"
    for key, checksum in record["digests"].items():
        if given.get(key) and digest(given[key]) != checksum:
            raise InputError(f"{given[key]}: has changed since {cycle.path} was made; restore it")
    return load_settings(CycleSettings, None, given)


def with_lists_of(cycle: StoredCycle, system: System) -> System:
    """The stations that it withheld and rejected, as its feedback tells them."""
    rows = pq.read_table(cycle.file(FEEDBACK), columns=["station", "withheld", "fate"])
    withheld, rejected = (
        frozenset(rows["station"].filter(chosen).unique().to_pylist())
        for chosen in (rows["withheld"], pc.equal(rows["fate"], "listed"))
    )
    return replace(system, withheld=withheld, rejected=rejected)
