"""Fetch FengWu's two times from a run, as earth2studio's workflows do."""

import sys
from pathlib import Path
from types import ModuleType

import earth2studio
import numpy as np

from firstguess import RunSource
from firstguess_obsproc.channels import DEFAULT_CHANNELS

# The package's own start-up imports every remote source, with all their dependencies.
sys.modules["earth2studio.data"] = package = ModuleType("earth2studio.data")
package.__path__ = [str(Path(earth2studio.__file__).parent / "data")]

from earth2studio.data.base import DataSource  # noqa: E402
from earth2studio.data.utils import fetch_data  # noqa: E402

saved, directory = sys.argv[1:]
source, names = RunSource(directory), [channel.name for channel in DEFAULT_CHANNELS]
assert isinstance(source, DataSource)
time, lead = np.array(["2020-11-01T12"], "M8[ns]"), np.array([-6, 0], "m8[h]")
array = fetch_data(source, time, np.array(names), lead)

np.savez(
    saved,
    names=2 * names,
    hours=np.repeat([6, 12], len(names)),
    values=np.concatenate(array.values[0]),
    lat=array.lat.values[:, None],
    lon=array.lon.values,
)
