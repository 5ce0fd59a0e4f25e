"""The bundled model's step."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime

from harness import DEVICE, Row, Speed, timed

from firstguess.forecast.climatology import climatology
from firstguess.forecast.registry import load_model
from firstguess_kernels.backend import use

MEMBERS = 32


def step() -> Iterator[Speed]:
    """On a CPU the whole step is compiled. On a GPU only its advection is a kernel."""
    model = load_model(device=DEVICE)
    state = climatology(datetime(2020, 1, 1, tzinfo=UTC), model.grid, model.channels)
    members = state.with_values(state.values.to(DEVICE).repeat(MEMBERS, 1, 1, 1))
    with use("reference"):
        plain = timed(lambda: model([members]))
    case = f"bundled forecast, {MEMBERS} members at 2.5 degrees"
    yield Speed(case, timed(lambda: model([members])), "torch", plain)


ROWS: dict[str, Row] = {"forecast": step}
