"""The calibrated ensemble score filter: a reverse diffusion with the Gaussian prior's own score."""

from __future__ import annotations

from torch import Tensor

from firstguess.analysis.letkf import solve_linear
from firstguess.analysis.local import LocalFilter, Solver
from firstguess.analysis.method import Observed


class Ensf(LocalFilter):
    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        if observed.link != "identity":
            raise NotImplementedError("only linear operators so far")
        # The flow of a linear operator has a closed form: the symmetric square root.
        return solve_linear, ()
