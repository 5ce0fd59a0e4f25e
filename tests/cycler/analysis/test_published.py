"""The published score filter, as `update` runs it."""

from functools import partial

import pytest
import torch

from firstguess import InputError, update

published = partial(update, method="ensf-published")
latent = partial(published, steps=100, eps_alpha=0.05, eps_beta=0)
MEMBERS = torch.randn(400, 168, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("observe", [[100, 3], lambda x: x[:, [100, 3]]])
def test_observed_components_move_by_the_known_share_and_others_stay(observe):
    analysis = latent(MEMBERS, [5, -5], observe, 0.1)
    shift = (analysis - 0.633 * MEMBERS)[:, [100, 3]].mean(0)
    assert shift.tolist() == pytest.approx([1.835, -1.835], abs=0.03)
    assert (analysis - MEMBERS)[:, 4:100].std() == pytest.approx(0.1, abs=0.005)


def test_two_observations_of_a_component_count_as_their_weighted_mean():
    two, one = latent(MEMBERS, [1, 0], [7, 7], [0.3, 0.4]), latent(MEMBERS, [0.64], [7], 0.24)
    torch.testing.assert_close(two, one)


@pytest.mark.parametrize("score", ["paired", "softmax"])
def test_an_operators_own_gradient_gives_the_fused_kernels_samples(score):
    y = torch.full((168,), 0.5).atan()
    fused, plain = (
        published(MEMBERS[:20], y, observe, 0.05, score=score)
        for observe in (torch.atan, lambda x: x.atan())
    )
    torch.testing.assert_close(plain, fused, atol=5e-3, rtol=0)
    assert 0.35 < plain.mean() < 0.55 and plain.std() < 0.3


@pytest.mark.parametrize(
    ("observe", "error", "message"),
    [
        ([0], 0.05, "blow up in 100 steps: take 400 steps"),
        ([0], 1e-30, "raise the observation errors"),
        (lambda x: x[:, :1], 0.05, "take 400 steps"),
        (lambda x: x[:, :100].sum(1, keepdim=True), 0.5, "take 400 steps"),
    ],
)
def test_steps_that_would_blow_up_are_refused(observe, error, message):
    with pytest.raises(InputError, match=message):
        latent(MEMBERS, [1.0], observe, error)
