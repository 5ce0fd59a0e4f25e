"""The inputs that tests/fixtures/run-5e36046 was made from, and that take it further."""

from dataclasses import replace

import numpy as np
import pyarrow.csv

from firstguess_obsproc.observations import Observations, Variable
from support.runs import cycle_time, reports

KEYS = {
    "model": "persistence",
    "report": False,
    "grid": 30,
    "channels": ["t2m", "msl", "t250"],
    "ensemble.members": 4,
    "analysis.iterations": 20,
}
WARMING = 0.5  # K in each cycle, which persistence misses


def write_reports(path, n):
    """Simulated. The barometer of S03 reads 3 hPa higher than its neighbours."""
    land = reports(cycle_time(n))
    each, noise = np.ones(len(land), np.float32), np.random.default_rng(n).normal(size=len(land))
    barometers = replace(
        land,
        lat=45 + np.linspace(-2, 2, len(land), dtype=np.float32),
        lon=10 * each,
        variable=np.full_like(land.variable, Variable.MSL),
        value=np.float32(101_300 + 30 * noise + 300 * (np.arange(len(land)) == 3)),
        error=100 * each,
    )
    aircraft = Observations.of(
        time=land.time,
        station=[f"A{number:02}" for number in range(len(land))],
        report_type=133,
        lat=land.lat,
        lon=land.lon,
        pressure=25_000,
        variable=Variable.T,
        value=225 + noise,
        error=1,
    )
    thermometers = replace(land, value=land.value + WARMING * n * each)
    table = Observations.concatenate([thermometers, barometers, aircraft])
    path.parent.mkdir(parents=True, exist_ok=True)
    pyarrow.csv.write_csv(table.to_arrow(), path)
    return path
