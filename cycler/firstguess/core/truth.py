"""Two days of the simulation that the bundled model did not learn from."""

from __future__ import annotations

from datetime import datetime

from firstguess.core.bundle import DATA, read_bundle, unpack
from firstguess.core.state import State

TRUTH = DATA / "demo.safetensors"


def load_truth() -> list[State]:
    """Six hours apart."""
    bundle = read_bundle(TRUTH, "truth")
    return [
        State(values[None], bundle.grid, bundle.channels, datetime.fromisoformat(time))
        for values, time in zip(unpack(bundle.tensors), bundle.design["times"], strict=True)
    ]
