"""The bundled model on real weather: python benchmarks/forecast_skill.py FOLDER [--weights FILE]

FOLDER holds NetCDF files of NCEP/NCAR reanalysis on pressure levels: hgt, air, uwnd, vwnd and shum
for some consecutive days. Each day is forecast from the one before. Channels that the files lack
are filled in as for any subset. The last line is the cost of a forecast of 32 members.
"""

import argparse
import time
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import torch

from firstguess.core.state import State
from firstguess.forecast.learned import WEIGHTS, Learned, read_network
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.fields import open_archive
from firstguess_obsproc.thermo import GRAVITY

SCORED = parse_channels(f"{v}{level}" for v in "ztuv" for level in (850, 500, 300))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--weights", type=Path, default=WEIGHTS)
    arguments = parser.parse_args()
    archive = open_archive(sorted(arguments.folder.glob("*.nc")))
    network, grid = read_network(arguments.weights), archive.grid
    channels = tuple(channel for channel in network.channels if channel in archive.channels)
    model = Learned(network, grid, channels)
    days = [
        State(torch.from_numpy(archive.read(day, channels).values)[None], grid, channels, day)
        for day in archive.times
    ]
    errors = []
    for start, truth in pairwise(days):
        state = start
        while state.time < start.time + timedelta(days=1):
            state = model([state])
        forecasts = torch.cat([state.select(SCORED).values, start.select(SCORED).values])
        errors.append(forecasts - truth.select(SCORED).values)
    area = torch.tensor(grid.row_weights).float()[:, None]
    rmse = (torch.stack(errors).square() * area).mean((0, 3, 4)).sqrt()
    print(f"{len(errors)} forecasts of 24 h from {len(channels)} channels; z in m")
    print("channel   model  persistence  ratio")
    for channel, (ours, persistence) in zip(SCORED, rmse.T.tolist(), strict=True):
        unit = GRAVITY if channel.variable == "z" else 1
        print(
            f"{channel.name:7}{ours / unit:8.2f}{persistence / unit:13.2f}{ours / persistence:7.3f}"
        )

    values = network.profile[0].permute(2, 0, 1).mean(1, keepdim=True).expand(32, -1, *grid.shape)
    ensemble = State(values.contiguous(), grid, network.channels, days[0].time)
    began = time.process_time()
    Learned(network, grid, network.channels)([ensemble])
    print(f"32 members for 6 h on the {grid}: {time.process_time() - began:.1f} core-seconds")


if __name__ == "__main__":
    main()
