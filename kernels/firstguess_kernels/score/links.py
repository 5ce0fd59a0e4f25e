"""Pointwise functions that may follow a linear observation operator, each with its slope.

Kernels know a link by its code.
"""

from __future__ import annotations

import torch
from numpy import float32
from torch import Tensor

from firstguess_kernels import series
from firstguess_kernels.backend import inlined

LINKS = ("identity", "arctan")
IDENTITY, ARCTAN = range(len(LINKS))


def code(name: str) -> int:
    if name not in LINKS:
        raise ValueError(f"no link is called {name!r}: choose from {', '.join(LINKS)}")
    return LINKS.index(name)


def apply(name: str, x: Tensor) -> Tensor:
    return x.atan() if code(name) == ARCTAN else x


def slope(name: str, x: Tensor) -> Tensor:
    return 1 / (1 + x * x) if code(name) == ARCTAN else torch.ones_like(x)


@inlined
def value_and_slope(link: int, x: float32) -> tuple[float32, float32]:
    """For CPU kernels, to float32 accuracy."""
    if link == ARCTAN:
        return series.arctan_and_slope(x)
    return x, float32(1)
