"""Twin experiments by name."""

from __future__ import annotations

from collections.abc import Callable

from firstguess.twin import lorenz96_twins
from firstguess.twin.experiment import Experiment, Size
from firstguess_obsproc.errors import InputError

# Each sets an experiment up, given the method's name, the seed and the size.
TWINS: dict[str, Callable[[str, int, Size], Experiment]] = {
    "lorenz96": lorenz96_twins.linear,
    "lorenz96-arctan": lorenz96_twins.arctan,
}


def load_twin(name: str, method: str, seed: int, size: Size) -> Experiment:
    if name not in TWINS:
        raise InputError(f"unknown twin experiment {name!r}: use one of {', '.join(TWINS)}")
    return TWINS[name](method, seed, size)
