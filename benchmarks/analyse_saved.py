"""Analyse the case that large_analysis.py left in a folder: python analyse_saved.py FOLDER

It adds its result to the folder.
"""

import sys
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter

import firstguess  # noqa: F401  (first, so that its thread settings act)

# isort: split
import numpy as np
import pyarrow.parquet as pq
import torch

from firstguess import Channel, Grid, State, analyse

folder = Path(sys.argv[1])
case = np.load(folder / "guess.npz")
pairs = zip(case["variables"].tolist(), case["levels"].tolist(), strict=True)
channels = tuple(Channel(variable, level or None) for variable, level in pairs)
grid, time = Grid(case["lat"], case["lon"]), datetime.fromtimestamp(int(case["time"]), UTC)
guess = State(torch.from_numpy(case["values"]), grid, channels, time)
table = pq.read_table(folder / "observations.parquet")

start = perf_counter()
ensemble, _ = analyse(guess, table)
seconds = perf_counter() - start
np.savez(folder / "analysis.npz", values=ensemble.values.mean(0), seconds=seconds)
