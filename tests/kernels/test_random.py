import pytest
import torch
from scipy import stats

from firstguess_kernels import random
from support.backends import FAST, running, threads


@pytest.mark.parametrize(
    ("key", "counter", "words"),
    [  # Known answers from the authors' Random123 library.
        (0, [0, 0, 0, 0], [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        (
            0x299F31D0_A4093822,
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_known_answers(key, counter, words):
    assert [int(word) for word in random.philox(key, *torch.tensor(counter))] == words


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize(
    ("rows", "columns", "seed"), [(1, 1, 0), (7, 517, -3), (3, 4099, 2**70 + 2**40)]
)
def test_backends_draw_the_same_numbers(backend, rows, columns, seed):
    with running(backend) as device:
        drawn = random.normal(rows, columns, seed, 5, device).cpu()
    expected = random.reference_normal(rows, columns, seed, 5)
    torch.testing.assert_close(drawn, expected, atol=1e-5, rtol=0)


def test_deviates_are_normal_and_independent():
    drawn = torch.cat([random.normal(6, 200_000, *pair) for pair in [(0, 0), (1, 0), (0, 1)]])
    assert stats.kstest(drawn.flatten(), "norm").pvalue > 0.01
    assert (drawn.abs() > 4).sum() == pytest.approx(2 * stats.norm.sf(4) * drawn.numel(), rel=0.2)
    for moment in (drawn, drawn**2):
        with_neighbours = torch.cat([moment, moment.roll(1, 1)])
        assert (with_neighbours.corrcoef() - torch.eye(36)).abs().max() < 4.5 / 200_000**0.5


def test_deviates_depend_on_neither_threads_nor_shape():
    with threads(1):
        expected = random.normal(9, 20_001, 4)
    with threads(3):
        assert torch.equal(random.normal(9, 20_001, 4), expected)
    torch.testing.assert_close(random.normal(2, 50, 4), expected[:2, :50])
