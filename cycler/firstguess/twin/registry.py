"""Twin experiments by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from firstguess.core.errors import unknown
from firstguess.twin import experiment, flows, lorenz96_twins, reanalysis, single_obs
from firstguess.twin.experiment import Experiment
from firstguess.twin.options import Size
from firstguess_obsproc.errors import InputError

Scores = dict[str, Any]


@dataclass(frozen=True)
class Twin:
    run: Callable[[str, int, Size], Scores]  # given the method's name and the seed
    method: str  # the default
    options: tuple[str, ...]  # the fields of Size that it takes, besides members and preset


def _cycled(
    set_up: Callable[[str, int, Size], Experiment], method: str, seed: int, size: Size
) -> Scores:
    if size.preset == "quick":
        size = Size(size.dimension, size.members, size.cycles or 20)
    case = set_up(method, seed, size)
    sizes = {"dimension": case.truth.values.numel(), "members": case.ensemble.members}
    return sizes | {"cycles": case.cycles} | asdict(experiment.run(case))


TWINS = {
    "lorenz96": Twin(partial(_cycled, lorenz96_twins.linear), "ensf", ("dimension", "cycles")),
    "lorenz96-arctan": Twin(
        partial(_cycled, lorenz96_twins.arctan), "ensf", ("dimension", "cycles")
    ),
    **{
        name: Twin(partial(flows.run, name), "ld-ensf", ("truths", "scattered", "cache"))
        for name in ("tsunami", "kolmogorov", "sphere")
    },
    "era5": Twin(reanalysis.run, "latent-ensf", ("archive", "cycles", "cache")),
    "single-obs": Twin(single_obs.run, "latent-3dvar", ("out",)),
}


def run_twin(name: str, method: str | None, seed: int, size: Size) -> Scores:
    if name not in TWINS:
        raise unknown("twin experiment", name, TWINS)
    twin = TWINS[name]
    for option, value in vars(size).items():
        if value and option not in ("members", "preset", *twin.options):
            raise InputError(f"the twin {name} has no use for --{option}: leave it out")
    method = method or twin.method
    return {"twin": name, "method": method, "seed": seed} | twin.run(method, seed, size)
