"""The classical fourth-order time step."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor


def runge_kutta(
    tendency: Callable[[Tensor, float], Tensor], x: Tensor, time: float, span: float, steps: int
) -> Tensor:
    """x after `span`, where `tendency(x, time)` returns a new tensor."""
    dt = span / steps
    for step in range(steps):
        now = time + step * dt
        a = tendency(x, now)
        b = tendency(x.add(a, alpha=dt / 2), now + dt / 2)
        c = tendency(x.add(b, alpha=dt / 2), now + dt / 2)
        d = tendency(x.add(c, alpha=dt), now + dt)
        x = x.add(a.add_(d).add_(b.add_(c), alpha=2), alpha=dt / 6)
    return x
