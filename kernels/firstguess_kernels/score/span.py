"""The softmax sampler without a link, run where it differs from the paired one.

The weights see a sample only through its products with the anomalies A = members - members[0].
Outside their span all members agree, and the paired sampler is already right. So the loop runs on
coordinates in the span, one for each member, and its result replaces that part of a paired sample.
The likelihood keeps the two parts apart only where the precision is the same, so each set of
components with one precision has its own span. All share the weights.
"""

from __future__ import annotations

import math
from types import ModuleType

import torch
from torch import Tensor

from firstguess_kernels.score.schedule import Schedule

Columns = Tensor | slice


def softmax_collapsed(
    kernels: ModuleType,
    members: Tensor,
    value: Tensor,
    precision: Tensor,
    schedule: Schedule,
    seed: int,
) -> Tensor:
    samples: Tensor = kernels.paired_collapsed(members, value, precision, schedule, seed)
    groups, rest = _groups(precision, 2 * len(members))
    spans = [
        _Span(kernels, members[:, g], value[g], float(precision[g][0]), samples[:, g], schedule)
        for g in groups
    ]
    parts = [span.problem for span in spans] + [(members[:, rest], value[rest], precision[rest])]
    problem = [torch.cat(tensors, -1) for tensors in zip(*parts, strict=True)]
    drawn = kernels.softmax_loop(*problem, schedule, seed, "identity", math.inf)
    *coordinates, samples[:, rest] = drawn.split([len(part[1]) for part in parts], 1)
    for group, span, wanted in zip(groups, spans, coordinates, strict=True):
        samples[:, group] = span.moved_to(wanted)
    return samples


def _groups(precision: Tensor, least: int) -> tuple[list[Columns], Columns]:
    """Each set of `least` or more components with one precision, and then all the others."""
    if len(precision) >= least and torch.equal(*precision.aminmax()):
        return [slice(None)], slice(0)
    ordered, order = precision.sort(stable=True)
    sizes = torch.unique_consecutive(ordered, return_counts=True)[1]
    large = sizes >= least
    grouped = large.repeat_interleave(sizes)
    return list(order[grouped].split_with_sizes(sizes[large].tolist())), order[~grouped]


class _Span:
    """The orthonormal basis G^-½ A, with G = A A'. It is never formed."""

    def __init__(
        self,
        kernels: ModuleType,
        members: Tensor,
        value: Tensor,
        precision: float,
        samples: Tensor,
        schedule: Schedule,
    ) -> None:
        self.kernels = kernels
        self.members, self.samples = members.contiguous(), samples.contiguous()
        # Taking the samples' common part out first keeps a large mean from swamping the products.
        a, b = schedule.shares(precision)
        common = torch.add(a * members[0], value, alpha=b)
        gram, anchors, departures = kernels.project(self.members, value, self.samples, common)
        eigenvalues, vectors = torch.linalg.eigh(gram.nan_to_num(0, 0, 0))  # NaN goes on below.
        # Directions lost to rounding are raised to its level; dropping them would bend the members.
        roots = eigenvalues.clamp(min=1e-6 * float(eigenvalues[-1]) + 1e-30).sqrt()
        self.inverse_root = vectors / roots @ vectors.T
        origin, observed = anchors @ self.inverse_root
        self.coordinates = a * origin + b * observed + departures @ self.inverse_root
        self.problem = (
            (origin + vectors * roots @ vectors.T).float(),
            observed.float(),
            value.new_full(observed.shape, precision),
        )

    def moved_to(self, coordinates: Tensor) -> Tensor:
        """The samples, changed in place to have these coordinates."""
        weights = (coordinates - self.coordinates) @ self.inverse_root
        self.kernels.add_anomalies(self.samples, weights.float(), self.members)
        return self.samples
