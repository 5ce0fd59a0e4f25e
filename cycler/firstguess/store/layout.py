"""The format of a run directory: its version, its names and its checksums."""

import hashlib
from datetime import datetime
from pathlib import Path

FORMAT = 1

RECORD = "cycle.json"
ANALYSIS = "analysis.grib2"
BACKGROUND = "background.grib2"
SPREAD = "spread.grib2"
FORECAST = "forecast.grib2"
RESTART = "restart.safetensors"
FEEDBACK = "feedback.parquet"
SUPERSEDED = "superseded"  # cycles that a redo has displaced, until it has made them again
STREAM = "stream-"  # and a number: the runs into which `--streams` splits a replay
WORK = ".work"  # private: the lock, unfinished cycles and notes between runs


def name_of(time: datetime) -> str:
    return f"{time:%Y%m%d%H}"


def iso(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
