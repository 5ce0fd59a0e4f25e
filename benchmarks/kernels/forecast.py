"""The bundled model's step."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial

from harness import DEVICE, Row, Speed, timed

from firstguess.forecast.climatology import climatology
from firstguess.forecast.learned import load_learned
from firstguess_kernels.backend import use

MEMBERS = 16


def step() -> Iterator[Speed]:
    """On a CPU the whole step is compiled. On a GPU only its advection is a kernel."""
    default = load_learned(None, None, None, DEVICE)
    for model in (default.on_its_own_grid(), default):
        state = climatology(datetime(2020, 1, 1, tzinfo=UTC), model.grid, model.channels)
        members = state.with_values(state.values.to(DEVICE).repeat(MEMBERS, 1, 1, 1))
        work = partial(model, [members])
        with use("reference"):
            plain = timed(work)
        case = f"bundled forecast, {MEMBERS} members, {model.grid}"
        yield Speed(case, timed(work), "torch", plain)


ROWS: dict[str, Row] = {"forecast": step}
