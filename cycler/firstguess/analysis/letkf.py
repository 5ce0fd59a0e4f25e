"""The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007)."""

from __future__ import annotations

from torch import Tensor

from firstguess.analysis.local import LocalFilter, Problem, Solver
from firstguess.observing.observed import Observed
from firstguess_kernels.local import shifted_root


class Letkf(LocalFilter):
    """Members move by the symmetric square root. The ensemble linearises the operator, once."""

    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        return solve_linear, ()


def solve_linear(problem: Problem) -> tuple[None, Tensor]:
    shift, gram = problem.regress()
    return None, shifted_root(gram, shift)
