"""The bending-angle operator against real profiles, and its speed.

python benchmarks/occultations.py DATA
"""

import sys
from itertools import pairwise
from pathlib import Path
from time import process_time

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from firstguess_kernels.occultation import bending_angle
from support import profiles

EDGES_KM = range(2, 23, 2)
ZONES = ((0, 30), (30, 60), (60, 90))


def rms(errors):
    errors = errors[~np.isnan(errors)]
    return 100 * np.sqrt(np.mean(errors**2)) if len(errors) else np.nan


def accuracy(found):
    for name, column in (
        ("own refractivity", profiles.own_column),
        ("13 levels", profiles.state_column),
    ):
        each = []
        for p in found:
            within = (p.impact_height > 10_000) & (p.impact_height < 30_000)
            each.append(rms((profiles.modelled_angles(p, column(p)) / p.angle - 1)[within]))
        print(f"{name}: {min(each):.3f} to {max(each):.3f}% RMS, median {np.median(each):.3f}")


def by_height(found, name, compare):
    print(f"{name} on 13 levels, % RMS; layers of 2 km from {EDGES_KM[0]} km")
    for low, high in ZONES:
        zone = [p for p in found if low <= abs(p.lat) < high]
        height, error = np.concatenate([compare(p, profiles.state_column(p)) for p in zone], 1)
        layers = (error[(height > 1000 * a) & (height <= 1000 * b)] for a, b in pairwise(EDGES_KM))
        print(f"  {low}-{high}°, {len(zone)} profiles:", *(f"{rms(e):5.1f}" for e in layers))


def speed(profile):
    pressure, *fields = torch.tensor(profiles.state_column(profile), dtype=torch.float32)
    for count in (10, 5000, 10_000):  # The first compiles.
        heights = torch.arange(4500.0, 20_000, 1000).repeat(count)
        one = torch.ones_like(heights)
        columns = [x.repeat(len(heights), 1) for x in fields]
        seconds = []
        for jacobian in (False, True):
            start = process_time()
            bending_angle(
                pressure, *columns, 6371e3 + heights, 6371e3 * one, 0 * one, one, jacobian
            )
            seconds.append(process_time() - start)
        if count > 10:
            print(
                f"{count} profiles, {len(heights)} rays: {seconds[0]:.2f} s of processor time,",
                f"{seconds[1]:.2f} with the Jacobian",
            )


if __name__ == "__main__":
    found = profiles.nominal_profiles(Path(sys.argv[1]))
    print(f"{len(found)} nominal profiles; bending angles from 10 km up to 30 km or the top level")
    accuracy(found)
    by_height(
        found,
        "bending angle",
        lambda p, c: (p.impact_height, profiles.modelled_angles(p, c) / p.angle - 1),
    )
    by_height(
        found,
        "refractivity",
        lambda p, c: (p.height, profiles.modelled_refractivity(p, c) / p.refractivity - 1),
    )
    speed(max(found, key=lambda p: p.air[0, 0]))
