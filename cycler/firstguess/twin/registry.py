"""Twin experiments by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from firstguess.core.errors import unknown
from firstguess.twin import flows, lorenz96, reanalysis, single_obs
from firstguess.twin.cases import CASES
from firstguess.twin.options import Options
from firstguess_obsproc.errors import InputError

Scores = dict[str, Any]


@dataclass(frozen=True)
class Twin:
    run: Callable[[str, str, int, Options], Scores]  # given its name, the method's and the seed
    methods: tuple[str, ...]
    default: str
    options: tuple[str, ...]  # those that it takes, besides members and preset


_LORENZ96 = Twin(lorenz96.run, tuple(lorenz96.LINEAR), "ensf", ("dimension", "cycles"))
_FLOW = Twin(flows.run, flows.METHODS, "ld-ensf", ("truths", "scattered", "cache", "updates"))
TWINS = {
    **dict.fromkeys(("lorenz96", "lorenz96-arctan"), _LORENZ96),
    **dict.fromkeys(CASES, _FLOW),
    "era5": Twin(reanalysis.run, reanalysis.METHODS, "latent-ensf", ("archive", "cycles", "cache")),
    "single-obs": Twin(single_obs.run, single_obs.METHODS, "vae-3dvar", ("out",)),
}


def run_twin(name: str, method: str | None, seed: int, options: Options) -> Scores:
    if name not in TWINS:
        raise unknown("twin experiment", name, TWINS)
    twin = TWINS[name]
    for option, value in vars(options).items():
        if value and option not in ("members", "preset", *twin.options):
            raise InputError(f"the twin {name} has no use for --{option}: leave it out")
    if (method := method or twin.default) not in twin.methods:
        raise unknown("method", method, twin.methods)
    return {"twin": name, "method": method, "seed": seed} | twin.run(name, method, seed, options)
