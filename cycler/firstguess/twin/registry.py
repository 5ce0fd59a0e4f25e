"""Twin experiments by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from firstguess.core.errors import unknown
from firstguess.twin import flows, lorenz96, reanalysis, single_obs
from firstguess.twin.options import Options
from firstguess_obsproc.errors import InputError

Scores = dict[str, Any]


@dataclass(frozen=True)
class Twin:
    run: Callable[[str, int, Options], Scores]  # given the method's name and the seed
    method: str  # the default
    options: tuple[str, ...]  # the fields of Options that it takes, besides members and preset


TWINS = {
    **{
        name: Twin(partial(lorenz96.run, name), "ensf", ("dimension", "cycles"))
        for name in ("lorenz96", "lorenz96-arctan")
    },
    **{
        name: Twin(partial(flows.run, name), "ld-ensf", ("truths", "scattered", "cache", "updates"))
        for name in ("tsunami", "kolmogorov", "sphere")
    },
    "era5": Twin(reanalysis.run, "latent-ensf", ("archive", "cycles", "cache")),
    "single-obs": Twin(single_obs.run, "vae-3dvar", ("out",)),
}


def run_twin(name: str, method: str | None, seed: int, options: Options) -> Scores:
    if name not in TWINS:
        raise unknown("twin experiment", name, TWINS)
    twin = TWINS[name]
    for option, value in vars(options).items():
        if value and option not in ("members", "preset", *twin.options):
            raise InputError(f"the twin {name} has no use for --{option}: leave it out")
    method = method or twin.method
    return {"twin": name, "method": method, "seed": seed} | twin.run(method, seed, options)
