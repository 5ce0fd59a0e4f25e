"""The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007)."""

from __future__ import annotations

import torch
from torch import Tensor

from firstguess.analysis.local import LocalFilter, Solver, TileProblem
from firstguess.observing.observed import Observed
from firstguess_kernels.local import shifted_root


class Letkf(LocalFilter):
    """Members move by the symmetric square root. The ensemble linearises the operator, once."""

    def _method(
        self, equivalents: Tensor, observed: Observed, seed: int
    ) -> tuple[Solver, tuple[Tensor, ...]]:
        return solve_linear, ()


def solve_linear(problem: TileProblem) -> tuple[None, Tensor]:
    shift, gram = problem.regress()
    return None, shifted_root(gram, shift)


def solve_precisely(problem: TileProblem) -> tuple[None, Tensor]:
    """Slowly and in float64, for domains of one node. An extra is the EnKF's noise."""
    identity, transforms = torch.eye(len(problem.precision)).to(problem.rows).double(), []
    for index, (weight,) in problem.near.by_column():
        rows, root = problem.rows[index].double(), weight.double().sqrt()
        noise = (extra[index].T * root for extra in problem.extras)
        transforms.append(etkf(identity, rows[:, :-1].T, rows[:, -1], 1 / root, *noise))
    return None, torch.stack(transforms)[:, None].float()


def etkf(
    members: Tensor, equivalents: Tensor, value: Tensor, error: Tensor, noise: Tensor | None = None
) -> Tensor:
    """The one domain of no localisation, solved in float64, for members (member, component).

    Given standard `noise` (member, observation), it is the EnKF with perturbed observations.
    """
    centre, freedom = equivalents.double().mean(0), len(members) - 1
    scaled = (equivalents - centre) / error
    left, size, right = torch.linalg.svd(scaled, full_matrices=False)
    gain = size / (freedom + size**2)
    weights = right @ ((value - centre) / error) * gain
    if noise is None:
        weights = weights + left * ((1 + size**2 / freedom).rsqrt() - 1)
    else:
        weights = weights + (noise - noise.mean(0) - scaled) @ right.T * gain
    anomalies = members - members.mean(0)
    return torch.addmm(members, weights.to(members), left.T.to(members) @ anomalies)
