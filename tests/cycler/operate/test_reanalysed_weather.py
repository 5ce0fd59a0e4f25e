"""`reanalyse` with soundings, in the demo's simulated weather."""

from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr

import firstguess
from firstguess.core.regrid import regrid
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.demo.stations import Stations
from firstguess.forecast.registry import load_model
from firstguess.operate.reanalysis import reanalyse
from firstguess_obsproc.grid import Grid
from support import stand_ins

CYCLES = 3
GRID = Grid.regular(7.5)  # At 15 degrees the weather is aliased, and no model carries it.


def fengwu(weights, **_):
    return replace(load_model("fengwu", weights), grid=GRID)


@pytest.mark.parametrize("model", ["bundled", f"{__name__}:fengwu"])
def test_later_soundings_bring_the_analyses_nearer_the_truth(model, tmp_path):
    """The second is an ONNX file, which gives the trajectory and has no gradient."""
    truth = [regrid(state, GRID) for state in load_truth()[:CYCLES]]
    random = np.random.default_rng(0)
    stations = Stations(load_terrain(), random)
    for n, state in enumerate(truth):
        table = stations.observe(state, random)
        soundings = table[np.isin(table.report_type, (120, 220))]
        pq.write_table(soundings.to_arrow(), tmp_path / f"{n}.pq")
    keys = {"obs": tmp_path / "*.pq", "report": False}
    keys |= {"start": truth[0].time, "end": truth[-1].time, "ensemble.members": 4}
    if model == "bundled":
        keys["grid"] = GRID.spacing
    else:
        keys["weights"] = stand_ins.write_fengwu(tmp_path / "weights", GRID.shape)
    firstguess.run(**keys, model=model, out=tmp_path / "out")
    settings = {"window.loops": 1, "window.iterations": 3}
    reanalyse([tmp_path / "out"], tmp_path / "a.zarr", None, None, 12, settings)

    stores = xr.open_zarr(tmp_path / "a.zarr", chunks=None), firstguess.open_run(tmp_path / "out")
    ratios = []
    for name in "z500", "t500", "u300":
        index = [channel.name for channel in truth[0].channels].index(name)
        real = np.array([state.values[0, index] for state in truth[:2]])
        smoothed, filtered = (np.abs(store[name][:2].values - real).mean() for store in stores)
        ratios.append(smoothed / filtered)
    assert np.mean(ratios) < 0.99
