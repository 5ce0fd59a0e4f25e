"""Make anemoi-inference's input state from a GRIB file, for a stand-in checkpoint."""

import sys
from datetime import timedelta
from functools import partial
from unittest.mock import MagicMock

import numpy as np
from anemoi.inference.inputs.gribfile import GribFileInput
from anemoi.inference.metadata import Metadata

saved, exported = sys.argv[1:]
levels = (50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000)
variables = [
    "2t",
    "10u",
    "10v",
    "msl",
    *(f"{name}_{level}" for name in "qtuvz" for level in levels),
]

checkpoint = MagicMock(typed_variables={}, dataset_name="data")
checkpoint.default_namer = partial(Metadata.default_namer, checkpoint)
source = GribFileInput(MagicMock(), checkpoint, path=exported, variables=variables)
date = source.default_initial_date()
dates = [date - timedelta(hours=6), date]
state = source.create_input_state(dates=dates)

np.savez(
    saved,
    names=[name.replace("_", "") for name in variables for _ in dates],
    hours=[date.hour for date in dates] * len(variables),
    values=np.concatenate([state["fields"][name] for name in variables]),
    lat=state["latitudes"],
    lon=state["longitudes"],
)
