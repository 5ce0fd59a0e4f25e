"""The ensemble score filter as published (Bao, Zhang and Zhang, 2024), for pointwise operators.

Without a link every step is affine outside the span of the members, so the loop over the whole
state is replaced by a draw from the same distribution. With a link the loop stays, fused.
"""

from __future__ import annotations

import math
from typing import Literal

from torch import Tensor

from firstguess_kernels import random
from firstguess_kernels.backend import implementation
from firstguess_kernels.score import links
from firstguess_kernels.score.schedule import Schedule
from firstguess_kernels.score.span import softmax_collapsed


def sample(
    members: Tensor,
    value: Tensor,
    precision: Tensor,
    schedule: Schedule,
    seed: int,
    score: Literal["paired", "softmax"] = "paired",
    link: str = "identity",
    clip: float = math.inf,
) -> Tensor:
    """One float32 sample for each of the members (member, component).

    Every component has an observed `value` and a `precision`, 1 / σ². Zero precision and any finite
    value stand for no observation. `clip` bounds the score's components where there is a link.
    Raises UnstableError if the steps are too long for the precision.
    """
    if members.ndim != 2 or {value.shape, precision.shape} != {members.shape[1:]}:
        raise ValueError("members must be (member, component), value and precision (component,)")
    if score not in ("paired", "softmax"):
        raise ValueError(f"no score is called {score!r}: choose paired or softmax")
    members, value, precision = (
        x.detach().float().contiguous() for x in (members, value, precision)
    )
    kernels, seed = implementation(__name__, members), random.key(seed)
    stiffness = float(precision.max())
    problem = (members, value, precision, schedule, seed)
    samples: Tensor
    if links.code(link) == links.IDENTITY:
        schedule.require_stable(stiffness)
        paired = score == "paired"
        samples = (
            kernels.paired_collapsed(*problem) if paired else softmax_collapsed(kernels, *problem)
        )
    else:
        # A saturating link tames an overshoot, so what counts is its slope where the members are.
        slope = links.slope(link, members[:, :: max(len(value) // 1024, 1)])
        schedule.require_stable(stiffness * float(slope.square().nan_to_num().mean()))
        loop = kernels.paired_loop if score == "paired" else kernels.softmax_loop
        samples = loop(*problem, link, clip)
    return samples
