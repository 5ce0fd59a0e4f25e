"""Run directories whose departures come from a scalar Kalman filter with known errors."""

import json
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from firstguess.store import layout
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.grid import Grid

START = datetime(2020, 1, 1, tzinfo=UTC)
GRID = Grid.regular(15)
MEMBERS = 7
BASES = {"z500": 5500 * 9.80665, "msl": 101_000.0, "t850": 273.15}
UNITS = {"z500": 9.80665, "msl": 100.0, "t850": 1.0}  # one shown unit


def time_of(n):
    return START + timedelta(hours=6 * n)


def feedback(seed, size=600, *, spread=2.0, error=1.0, true_spread=2.0, withheld=0.25, **given):
    """Temperatures at 850 hPa and sea-level pressures, in turn. Errors are in K and hPa."""
    random, number = np.random.default_rng(seed), np.arange(size)
    is_pressure, out = number % 2 == 1, number < withheld * size
    unit = np.where(is_pressure, 100, 1)
    wrong = true_spread * random.normal(size=size)
    omb = error * random.normal(size=size) - wrong
    gain = spread**2 / (spread**2 + error**2)
    members = np.hypot(spread, error) * random.normal(size=(MEMBERS, size))
    columns = {
        "station": [f"S{n // 2}" for n in number],
        "time": np.full(size, "2020-01-01", "datetime64[s]"),
        "value": number.astype(float),
        "report_type": np.where(is_pressure, 181, 120).astype(np.int16),
        "lat": np.degrees(np.arcsin(random.uniform(-1, 1, size))),
        "lon": random.uniform(0, 360, size),
        "pressure": np.where(is_pressure, np.nan, 85_000),
        "surface": is_pressure,
        "variable": np.where(is_pressure, "msl", "t"),
        "fate": np.where(out, "withheld", "used"),
        "omb": unit * omb,
        "oma": unit * np.where(out, omb + wrong / 2, (1 - gain) * omb),
        "spread": unit * spread,
        "expected": unit * np.hypot(spread, error),
        "rank": (members < omb).sum(0).astype(np.int16),
        "crps": unit * np.abs(omb) / 2,
    }
    return columns | given


def satellite_feedback(size=4000):
    """Angles at 5 and 15 km that miss by 4% and 1%, and winds at 300 hPa that miss by 3 m/s."""
    kind, sign = np.arange(size) % 4, np.where(np.arange(size) % 8 < 4, 1, -1)
    angles = 0.032 * np.exp(-np.array([5000, 15000]) / 6800)
    omb = sign * np.array([*angles * (0.04, 0.01), 3, 7])[kind]
    given = {
        "variable": np.array(["bending_angle", "bending_angle", "u", "u"])[kind],
        "report_type": np.array([0, 0, 245, 220], np.int16)[kind],
        "pressure": np.array([54_020.0, 12_045, 30_000, 30_000])[kind],
        "surface": np.zeros(size, bool),
        "lat": np.array([-50.5, -50.5, 10.5, 40.5])[kind],
        "lon": np.full(size, 20.5),
    }
    return feedback(0, size, withheld=0, omb=omb, oma=omb / 2, **given)


def fields(time, channels, offset=0.0, grid=GRID):
    """A wave of 10 shown units that peaks at 0 N, 90 E, plus `offset` of them."""
    wave = 10 * np.cos(np.radians(grid.lat))[:, None] * np.sin(np.radians(grid.lon))
    values = [BASES[name] + UNITS[name] * (wave + offset) for name in channels]
    return Fields(np.array(values, np.float32), grid, parse_channels(channels), time)


def write_cycle(run, n, columns, *, channels=tuple(BASES), warnings=(), record=(), **settings):
    """The increment is n + 1 everywhere, and the spread is 1."""
    folder, time = run / layout.name_of(time_of(n)), time_of(n)
    folder.mkdir(parents=True, exist_ok=True)
    table = pa.table(columns)
    for name in ("station", "variable", "fate"):  # which have no type when they are empty
        table = table.drop_columns(name).append_column(name, table[name].cast(pa.string()))
    pq.write_table(table, folder / layout.FEEDBACK)
    used = "used" in columns["fate"]
    analysis = fields(time, channels)
    write_grib(folder / "analysis.grib2", analysis)
    write_grib(folder / "background.grib2", fields(time, channels, -(n + 1) * used), "background")
    ones = np.array([np.full(GRID.shape, UNITS[name], np.float32) for name in channels])
    write_grib(folder / "spread.grib2", Fields(ones, GRID, analysis.channels, time), "spread")
    (folder / layout.RESTART).write_bytes(b"")
    (run / layout.WORK).mkdir(exist_ok=True)
    (run / layout.WORK / "status.json").write_text('{"replay": true}')
    usual = {"model": "bundled", "method": "ensf", "ensemble.members": MEMBERS, "withhold": "w.txt"}
    record = dict(record) | {
        "format": 1,
        "time": layout.iso(time),
        "start": layout.iso(START),
        "status": "analysed" if used else "forecast-only",
        "warnings": list(warnings),
        "settings": usual | settings,
        "files": {path.name: layout.sha256(path) for path in folder.glob("*.[gps]*")},
        "timings": {"reading": 1.0 + n, "analysis": 2.0, "total": 3.0 + n},
    }
    (folder / layout.RECORD).write_text(json.dumps(record))
    return folder


def write_run(run, cycles=6, **keys):
    for n in range(cycles):
        write_cycle(run, n, feedback(n, **keys))
    return run


def rejecting(columns, stations, fate="background"):
    """The last pressures come from these stations, 20 hPa too high, and get this fate."""
    columns = {name: list(column) for name, column in columns.items()}
    for n, station in enumerate(stations):
        row = -1 - 2 * n
        columns["station"][row], columns["fate"][row], columns["omb"][row] = station, fate, 2000.0
    return columns


def page_data(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text())[1])
