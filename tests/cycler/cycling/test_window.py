"""A window made of a filter's cycles: its covariances, and what it asks of a GPU."""

from collections import Counter
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
import torch

from firstguess.analysis.window import smooth
from firstguess.config.window import WindowSettings
from firstguess.core.regrid import regrid
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.covariance.statistics import Statistics
from firstguess.cycling.window import Filtered, corrections
from firstguess.demo.stations import Stations
from firstguess.forecast.tangent import load_dynamics
from firstguess.observing.operator import ObsOperator
from firstguess_obsproc.grid import Grid
from support.second_device import counting, second_device

GRID = Grid.regular(15)
TERRAIN = load_terrain().on(GRID)


def filtered(n, device="cpu"):
    """Its background is the weather of six hours before."""
    background, analysis = (regrid(state, GRID) for state in load_truth()[n : n + 2])
    random = np.random.default_rng(0)
    table = Stations(load_terrain(), random).observe(analysis, random)[np.arange(0, 9000, 60)]
    omb = table.value - ObsOperator(table, TERRAIN).at(background)[0].numpy()
    columns = {"fate": ["used"] * len(table), "omb": omb, "spread": table.error}
    feedback = table.to_arrow()
    for name, column in (columns | {"expected": 2**0.5 * table.error}).items():
        feedback = feedback.append_column(name, pa.array(column))
    spread = (analysis.values - background.values).std((2, 3), keepdim=True)
    values = background.values, analysis.values, spread.expand_as(analysis.values)
    return Filtered(*(analysis.with_values(x.to(device)) for x in values), feedback)


def window(steps, device="cpu"):
    cycles = [filtered(n, device) for n in range(steps + 1)]
    dynamics = load_dynamics("bundled", None, cycles[0].analysis.channels, device)
    with mock.patch("firstguess.cycling.window.smooth", side_effect=StopIteration) as solve:
        with pytest.raises(StopIteration):
            corrections(cycles, Statistics(), TERRAIN, dynamics, (), WindowSettings())
        return solve.call_args.args[0]


def test_the_models_errors_are_a_covariance_that_fades_in_time():
    Q, spread = window(3).Q, filtered(0).spread.values
    x, y = torch.randn(2, 3, *spread.shape[1:], generator=torch.Generator().manual_seed(0)) / spread
    y += x
    assert float((x * Q(y)).sum()) == pytest.approx(float((y * Q(x)).sum()), rel=1e-4)
    x[1:] = 0
    now, later, last = (x[0] * Q(x)).sum((1, 2, 3))
    assert now > 2 * later > 2 * last > 0


def test_the_iterations_stay_on_the_device():
    steps, counts = 2, []
    with second_device() as device, torch.no_grad():
        problem = window(steps, device)
        for iterations in 1, 2:
            with counting() as traffic:
                smooth(problem, 1, iterations)
            counts.append(traffic)
    once, twice = counts
    # The reference kernels keep their indices on the host, and Triton's do not.
    moved = Counter({line: n for line, n in twice.transfers.items() if "reference" not in line})
    assert not twice.scalar_reads and not moved - once.transfers
    assert moved.total() <= 10 * steps
    assert (twice.launches - once.launches).total() <= 110 * steps
