import math

import pytest
import torch

from firstguess_kernels.score import sample
from firstguess_kernels.score.schedule import Schedule, UnstableError
from support.backends import FAST, running, threads

SHORT = Schedule(3, 0.5, 0.1)
LATENT = Schedule(100, 0.05, 0)
SAMPLERS = [(score, link) for score in ("paired", "softmax") for link in ("identity", "arctan")]


def problem(rows, columns, spread=1.0):
    """Two sets of components that share an error, one set unobserved, and a few with their own."""
    generator = torch.Generator().manual_seed(rows)
    value, origin = torch.randn(2, columns, generator=generator)
    precision = torch.tensor([0.0, 2.0, 2.0, 0.5])[torch.arange(columns) % 4]
    precision[:3] = torch.tensor([0.3, 1.1, 1.7])[:columns]
    return origin + spread * torch.randn(rows, columns, generator=generator), value, precision


def papers_loop(members, value, precision, schedule, score, repeats):
    """The papers' equations with torch's own noise: (repeat, sample, component)."""
    generator = torch.Generator().manual_seed(0)
    z, dt = torch.randn(repeats, *members.shape, generator=generator), 1 / schedule.steps
    for k in range(schedule.steps):
        t = 1 - k * dt
        alpha = 1 - (1 - schedule.eps_alpha) * t
        beta2 = schedule.eps_beta + (1 - schedule.eps_beta) * t
        f = -(1 - schedule.eps_alpha) / alpha
        g2 = 1 - schedule.eps_beta - 2 * f * beta2
        prior = -(z - alpha * members) / beta2
        if score == "softmax":
            gaps = z[:, :, None] - alpha * members
            weights = (-gaps.square().sum(-1, keepdim=True) / (2 * beta2)).softmax(2)
            prior = -(weights * gaps).sum(2) / beta2
        total = prior + (1 - t) * precision * (value - z)
        noise = torch.randn(z.shape, generator=generator)
        z = z - dt * (f * z - g2 * total) + math.sqrt(dt * g2) * noise
    return z


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize(("score", "link"), SAMPLERS)
@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (5, 531), (35, 150)])
def test_kernels_match_the_reference(backend, score, link, rows, columns):
    tensors = problem(rows, columns, spread=columns**-0.5)  # So close that many members weigh in.
    with running("reference"):
        expected = sample(*tensors, SHORT, -7, score, link, clip=3)
    with running(backend) as device:
        drawn = sample(*(x.to(device) for x in tensors), SHORT, -7, score, link, clip=3)
    torch.testing.assert_close(drawn.cpu(), expected, atol=5e-4, rtol=0)


@pytest.mark.parametrize("score", ["paired", "softmax"])
@pytest.mark.parametrize("uniform", [True, False])
def test_collapsed_samplers_have_the_loops_mean_and_covariance(score, uniform):
    members, value, precision = problem(3, 31, spread=0.3)
    precision = torch.full((31,), 6.0) if uniform else 4 * precision
    schedule, repeats = Schedule(12, 0.3, 0.02), 500
    loop = papers_loop(members, value, precision, schedule, score, 8 * repeats)
    drawn = [sample(members, value, precision, schedule, seed, score) for seed in range(repeats)]
    drawn = torch.stack(drawn)
    # Whitened by the loop's moments, the draws must have zero mean and unit covariance.
    mean = loop.mean(0)
    root = torch.linalg.cholesky((loop - mean).flatten(0, 1).T.cov())
    white = (drawn - mean) @ root.inverse().T
    assert white.mean(0).abs().max() < 4.5 / math.sqrt(repeats)
    variances = torch.linalg.eigvalsh(white.flatten(0, 1).T.cov())
    assert variances[0] > 0.68 and variances[-1] < 1.38  # Sampling alone gives 0.73 to 1.31.
    assert variances.mean() == pytest.approx(1, abs=0.025)


def test_the_latent_papers_settings_give_fixed_weights():
    members, value, _ = problem(4, 50_000, spread=3)
    drawn = sample(members, value, torch.full_like(value, 0.1**-2), LATENT, 0)
    noise = drawn - 0.633 * members - 0.367 * value
    assert noise.std() == pytest.approx(0.156, abs=0.002)


@pytest.mark.parametrize("offset", [0, 50_000])
def test_a_softmax_sample_settles_on_one_of_far_apart_members(offset):
    members, value, _ = problem(6, 3000, spread=10)
    members[3] = members[2]  # The anomalies then span one dimension fewer.
    members += offset
    drawn = sample(members, value, torch.zeros(3000), LATENT, 1, "softmax")
    gaps = (drawn[:, None] - members).square().mean(2).sqrt()
    assert gaps.amin(1).tolist() == pytest.approx([0.1] * 6, abs=0.01)


def test_identical_members_make_the_two_scores_agree():
    members, value, precision = problem(3, 200, spread=0)
    softmax = sample(members, value, precision, SHORT, 0, "softmax")
    paired = sample(members, value, precision, SHORT, 0, "paired")
    torch.testing.assert_close(softmax[:, 3:], paired[:, 3:])


@pytest.mark.parametrize(("score", "link"), SAMPLERS)
def test_a_seed_gives_one_result_for_any_thread_count(score, link):
    tensors = problem(7, 40_001, spread=0.01)
    with threads(1):
        expected = sample(*tensors, SHORT, 3, score, link)
    with threads(3):
        assert torch.equal(sample(*tensors, SHORT, 3, score, link), expected)
    assert not torch.equal(sample(*tensors, SHORT, 4, score, link), expected)


@pytest.mark.parametrize(("score", "link"), SAMPLERS)
def test_a_nan_is_not_hidden(score, link):
    members, value, precision = problem(3, 40)
    members[1, 5] = math.nan
    assert sample(members, value, precision, SHORT, 0, score, link, clip=3)[1, 5].isnan()


def test_steps_are_refused_where_the_loop_blows_up():
    members, value, _ = problem(2, 100)
    stiff = torch.full((100,), 0.075**-2)
    assert papers_loop(members, value, stiff, LATENT, "paired", 1).abs().max() > 1e3
    with pytest.raises(UnstableError, match="take 200 steps"):
        sample(members, value, stiff, LATENT, 0)
    assert sample(members, value, stiff, Schedule(200, 0.05, 0), 0).abs().max() < 10


@pytest.mark.parametrize(("error", "steps"), [(0.05, 200), (0.03, 500)])
def test_the_authors_arctan_settings_are_accepted(error, steps):
    members, value, _ = problem(20, 100)
    arguments = (members, value.atan(), torch.full((100,), error**-2))
    assert sample(*arguments, Schedule(steps, 0.5, 0.025), 0, link="arctan").abs().max() < 10
    with pytest.raises(UnstableError):
        sample(*arguments, Schedule(steps // 10, 0.5, 0.025), 0, link="arctan")
