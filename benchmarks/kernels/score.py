"""The published score filter against its time loop, and its closed form, in PyTorch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace

import torch
from harness import DEVICE, Figure, Row, Speed, Work, once, scaling, timed
from torch import Tensor

from firstguess_kernels.score import sample
from firstguess_kernels.score.schedule import Schedule
from firstguess_kernels.score.span import softmax_collapsed

LATENT = Schedule(100, eps_alpha=0.05, eps_beta=0)  # Latent-EnSF's settings
LORENZ = Schedule(100, eps_alpha=0.5, eps_beta=0.025)
ERROR, CLIP = 0.1, 1000.0
SHAPES = ((100, 20_736), (20, 1_000_000))
# Operations on one element, counted from the source. Philox's integer ones are included.
DEVIATE, ARCTAN_STEP = 42, 42
Step = Callable[..., Tensor]


def paired_step(z, members, value, noise, keep, gain, root, alpha, sharpness, damping):
    score = sharpness * (alpha * members - z) + damping / ERROR**2 * (value - z)
    return keep * z + gain * score + root * noise


def softmax_step(z, members, value, noise, keep, gain, root, alpha, sharpness, damping, norms):
    # Two matrix products, where the authors build a members x members x dimension array.
    centre = (sharpness * alpha * (z @ members.T - alpha / 2 * norms)).softmax(1) @ members
    return paired_step(z, centre, value, noise, keep, gain, root, alpha, sharpness, damping)


def arctan_step(z, members, value, noise, keep, gain, root, alpha, sharpness, damping):
    likelihood = damping / ERROR**2 * (value - z.atan()) / (1 + z * z)
    score = (sharpness * (alpha * members - z) + likelihood).clamp(-CLIP, CLIP)
    return keep * z + gain * score + root * noise


def loop(step: Step, rows: list, members: Tensor, value: Tensor) -> Tensor:
    # The noise is drawn outside the step: inside torch.compile it is several times slower on a CPU.
    z, noise = torch.randn_like(members), torch.empty_like(members)
    for coefficients in rows:
        z = step(z, members, value, noise.normal_(), *coefficients)
    return z


def time_loop(step: Step, rows: list, members: Tensor, value: Tensor) -> float:
    loop(step, rows[:2], members, value)
    return once(lambda: loop(step, rows, members, value))


def problem(rows: int, columns: int) -> tuple[Tensor, Tensor, Tensor]:
    torch.manual_seed(0)
    members, value = torch.randn(rows, columns, device=DEVICE), torch.randn(columns, device=DEVICE)
    return members, value, torch.full_like(value, ERROR**-2)


def combined(noise, members, value, a, b) -> Tensor:
    return noise.add_(members, alpha=a).add_(value, alpha=b)


def eager_paired(members, value, precision, schedule, seed, combine=combined) -> Tensor:
    """The closed form, in place and for one precision, which is the easiest case for PyTorch."""
    strength, variance = float(precision[0]), 1.0
    a, b = schedule.shares(strength)
    for keep, gain, _, _, sharpness, damping in schedule.table.tolist():
        variance = (keep - gain * (sharpness + damping * strength)) ** 2 * variance + gain
    noise = torch.empty_like(members).normal_(std=variance**0.5)
    return combine(noise, members, value, a, b)


def eager_project(members, value, samples, common) -> list[Tensor]:
    anomalies = (members - members[0]).double()
    others = (torch.stack([members[0], value]), samples - common)
    return [anomalies @ anomalies.T, *(rows.double() @ anomalies.T for rows in others)]


def eager_span_loop(members, value, precision, schedule, *_) -> Tensor:
    step = partial(softmax_step, norms=members.square().sum(1))
    return loop(step, schedule.table.tolist(), members, value)


# The same algebra as the softmax sampler's, with PyTorch in place of each of its kernels.
EAGER = SimpleNamespace(
    paired_collapsed=eager_paired,
    project=eager_project,
    softmax_loop=eager_span_loop,
    add_anomalies=lambda samples, weights, members: samples.addmm_(weights, members - members[0]),
)


def compiled_algebra() -> SimpleNamespace:
    """`EAGER`, with each part under torch.compile."""
    step = torch.compile(softmax_step)
    rows = list(torch.from_numpy(LATENT.table).to(DEVICE))  # Tensors, so that it compiles once.

    def span_loop(members, value, *_) -> Tensor:
        return loop(partial(step, norms=members.square().sum(1)), rows, members, value)

    return SimpleNamespace(
        paired_collapsed=partial(eager_paired, combine=torch.compile(combined)),
        project=torch.compile(eager_project),
        softmax_loop=span_loop,
        add_anomalies=torch.compile(EAGER.add_anomalies),
    )


def collapsed(score: str, targets: tuple[float, float]) -> Iterator[Speed | Figure]:
    """The whole speed-up, and then its two factors: the algebra's and the kernel's."""
    for (rows, columns), target in zip(SHAPES, targets, strict=True):
        members, value, precision = problem(rows, columns)
        step, closed, operations = paired_step, eager_paired, DEVIATE + 4
        fused = (algebra := compiled_algebra()).paired_collapsed
        if score == "softmax":
            step = partial(softmax_step, norms=members.square().sum(1))
            closed, fused = (partial(softmax_collapsed, parts) for parts in (EAGER, algebra))
            operations += 5 * rows  # Half a Gram matrix, and two whole products.
        ours = partial(sample, members, value, precision, LATENT, 0, score)
        eager = partial(closed, members, value, precision, LATENT, 0)
        speed = partial(
            Speed,
            seconds=timed(ours),
            bytes_moved=(2 if score == "paired" else 7) * members.nbytes,
            operations=operations * members.numel(),
        )
        closed_seconds = timed(eager)
        loop_seconds = time_loop(step, LATENT.table.tolist(), members, value)
        case = f"{score}, identity, {rows} x {columns:,}"
        yield speed(case, against="eager loop", baseline_seconds=loop_seconds, target=target)
        yield Speed("  the algebra: eager closed form", closed_seconds, "eager loop", loop_seconds)
        yield speed("  the kernel", against="eager closed", baseline_seconds=closed_seconds)
        fused_seconds = timed(partial(fused, members, value, precision, LATENT, 0))
        yield speed("  the kernel", against="torch.compile", baseline_seconds=fused_seconds)
        gap = abs(float((eager() - value).std() / (ours() - value).std()) - 1)
        yield Figure("  difference in the samples' deviation", f"{gap:.1e}", gap < 0.01)


def arctan() -> Iterator[Speed]:
    members, value, precision = problem(*SHAPES[1])
    value = value.atan()
    speed = partial(
        Speed,
        "paired, arctan, 20 x 1,000,000",
        timed(partial(sample, members, value, precision, LORENZ, 0, link="arctan", clip=CLIP)),
        bytes_moved=2 * members.nbytes,
        operations=LORENZ.steps * (DEVIATE + ARCTAN_STEP) * members.numel(),
    )
    yield speed("eager loop", time_loop(arctan_step, LORENZ.table.tolist(), members, value), 20)
    rows = list(torch.from_numpy(LORENZ.table).to(DEVICE))  # Tensors, so that it compiles once.
    yield speed("torch.compile", time_loop(torch.compile(arctan_step), rows, members, value), 3)


def linearity() -> Iterator[Figure]:
    def prepare(score: str, link: str, columns: int, size: int) -> Work:
        return partial(sample, *problem(20, size * columns), LORENZ, 0, score, link, CLIP)

    for score in ("paired", "softmax"):
        for link, columns in (("identity", 1_000_000), ("arctan", 10_000)):
            case = f"{score}, {link}, 20 x {columns:,}"
            yield scaling(case, partial(prepare, score, link, columns))


ROWS: dict[str, Row] = {
    "paired": partial(collapsed, "paired", (300, 300)),
    "softmax": partial(collapsed, "softmax", (80, 300)),
    "arctan": arctan,
    "score-scaling": linearity,
}
