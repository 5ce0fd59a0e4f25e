"""The sizes and settings of the three flows from the LD-EnSF paper.

The filters' tunings and the Fourier encodings' waves were chosen on the validation runs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from firstguess.twin.kolmogorov import Kolmogorov
from firstguess.twin.methods import Tuning
from firstguess.twin.solver import Solver
from firstguess.twin.sphere import Sphere
from firstguess.twin.tsunami import Tsunami


class Split(NamedTuple):
    """The parameters of a flow's runs. Each is (run, parameter), from -1 to 1."""

    training: Tensor  # 60%
    validation: Tensor  # 20%: sets the encoders' noise
    test: Tensor  # 20%: the truths


@dataclass(frozen=True)
class Flow:
    solver: Solver
    cycles: int
    lattice: tuple[int, int]
    noise: float  # as a share of each channel's deviation
    relative_noise: float  # as a share of each value
    tuning: Tuning
    oi_km: float  # optimal interpolation's half-width
    ldnet: dict[str, Any]  # this and the next hold keys of `firstguess train`
    autoencoder: dict[str, Any]
    updates: tuple[int, ...]  # of the LDNet, its encoder, and the autoencoder
    runs: int = 200
    members: int = 20
    truths: int = 5
    papers: bool = False  # whether the networks are the papers' own

    def split(self) -> Split:
        """The training runs are spread evenly, and the others are drawn at random."""
        count, held = self.solver.parameters, max(self.runs // 5, 1)
        even = torch.quasirandom.SobolEngine(count, True, seed=0).draw(self.runs - 2 * held)
        drawn = torch.rand(2, held, count, generator=torch.Generator().manual_seed(1))
        return Split(2 * even - 1, 2 * drawn[0] - 1, 2 * drawn[1] - 1)


def _waves(parameter: float, time: float, space: float) -> dict[str, float]:
    """A Fourier encoding needs more features than the product of twice each input's waves."""
    return {"parameter_waves": parameter, "time_waves": time, "space_waves": space}


_LDNET = {"latent": 10, "modes": 512, "state_features": 3072, "space_features": 2048, "ridge": 1e-6}

TSUNAMI = Flow(
    Tsunami(150),
    cycles=50,
    lattice=(10, 10),
    noise=0.01,
    relative_noise=0.1,
    tuning=Tuning(half_width=100, inflation=1.1),
    oi_km=1000,
    ldnet=_LDNET | {"modes": 768, "state_features": 8192} | _waves(3.8, 19, 13),
    autoencoder={"rows": 30, "latents": (0, 4, 3), "width": 32, "depth": 2},
    updates=(300, 2000, 1500),
)
KOLMOGOROV = Flow(
    Kolmogorov(64),
    cycles=40,
    lattice=(10, 10),
    noise=0.1,
    relative_noise=0,
    tuning=Tuning(half_width=1e5, inflation=1.02),  # Twenty members span a family this small.
    oi_km=1e5,
    ldnet=_LDNET | {"state_features": 4608, "space_features": 3072} | _waves(40, 19, 22),
    autoencoder={"rows": 32, "latents": (0, 3, 2), "width": 32, "depth": 2},
    updates=(300, 1500, 1500),
)
SPHERE = Flow(
    Sphere(40),
    cycles=63,
    lattice=(8, 16),
    noise=0.1,
    relative_noise=0,
    tuning=Tuning(half_width=3e4, inflation=1.05),
    oi_km=1e6,
    ldnet=_LDNET | _waves(2, 42, 32),
    autoencoder={"rows": 20, "latents": (3, 3, 3), "width": 32, "depth": 2},
    updates=(300, 1500, 1500),
)


def _quick(case: Flow, solver: Solver, parameter_waves: float, cycles: int = 5) -> Flow:
    small = {"modes": 64, "state_features": 384, "space_features": 384, "width": 16, "memory": 32}
    return replace(
        case,
        solver=solver,
        cycles=cycles,
        ldnet=case.ldnet | small | _waves(parameter_waves, 0.4 * cycles, 8),
        autoencoder={"rows": 10, "latents": (3, 3), "width": 8},
        updates=(5, 120, 20),
        runs=40,
        members=10,
        truths=2,
    )


def _paper(case: Flow, solver: Solver, rows: int, halvings: int, **ldnet: int) -> Flow:
    """The papers' grids, networks and number of truths. It takes days."""
    return replace(
        case,
        solver=solver,
        ldnet=case.ldnet | ldnet,
        autoencoder={"rows": rows, "latents": (*[0] * halvings, 4), "width": 64, "depth": 3},
        updates=(200_000, 20_000, 50_000),
        truths=20,
        papers=True,
    )


CASES = {
    "tsunami": {
        "quick": _quick(TSUNAMI, Tsunami(30), 1.2),
        "default": TSUNAMI,
        "paper": _paper(TSUNAMI, Tsunami(150), 150, 4, latent=10, depth=10, width=300, memory=256),
    },
    "kolmogorov": {
        "quick": _quick(KOLMOGOROV, Kolmogorov(32), 8.3, cycles=24),
        "default": KOLMOGOROV,
        "paper": _paper(
            KOLMOGOROV, Kolmogorov(150), 150, 4, latent=9, depth=14, width=500, memory=128
        ),
    },
    "sphere": {
        "quick": _quick(SPHERE, Sphere(16), 0.7),
        "default": SPHERE,
        "paper": _paper(SPHERE, Sphere(256), 64, 3, latent=50, depth=15, width=500, memory=512),
    },
}
