import pytest
import torch

from firstguess_kernels.radiance import Q_TERMS, X_TERMS, Surface, Table, transfer
from support.backends import ALL, FAST, running, threads

LAYERS = 6


def case(rows, device="cpu"):
    """Three channels, from nearly clear to opaque, over ground that cuts the lowest layers."""
    random = torch.Generator().manual_seed(0)

    def between(low, high, *shape):
        return (low + (high - low) * torch.rand(shape, generator=random)).to(device)

    absorption = between(0.5, 1, 7, LAYERS, Q_TERMS, X_TERMS)
    absorption *= torch.logspace(-6.5, -2.5, 7, device=device)[:, None, None, None]
    absorption *= torch.logspace(0, 4, Q_TERMS, device=device)[:, None]
    starts, edges = torch.tensor([0, 1, 3, 7]).int(), torch.linspace(0, 1.1e5, LAYERS + 1)
    table = Table(absorption, between(2.7, 4, 7), starts, edges, between(0.97, 1, LAYERS))
    ranges = (6e4, 1.05e5), (260, 300), (1, 1.3), (0, 0.75)
    surface = Surface._make(between(*span, rows) for span in ranges)
    t, q = between(200, 300, LAYERS, rows), between(0, 0.01, LAYERS, rows)
    return table, t, q, surface, between(0.4, 1, 3, rows)


@pytest.mark.parametrize("backend", ALL)
def test_an_isothermal_grey_slab_has_a_closed_form(backend):
    with running(backend) as device:
        table, t, q, surface, e = case(5, device)
        grey = torch.zeros_like(table.absorption)
        grey[..., 0, 0] = 1e-5
        table = table._replace(absorption=grey, cosmic=torch.full((7,), 3.0))
        table = table._replace(curvature=torch.ones(LAYERS))
        value, _ = transfer(table, 0 * t + 250, q, surface, e, False)
    clear = (-1e-5 * surface.pressure / (1 - surface.sine_squared).sqrt()).exp()
    sky = 250 - 247 * clear**surface.stretch
    expected = 250 * (1 - clear) + clear * (e * surface.temperature + (1 - e) * sky)
    torch.testing.assert_close(value, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("rows", [1, 37])
def test_the_written_derivatives_are_those_of_autograd(backend, rows):
    with running("reference"):
        table, t, *rest = case(rows)
        expected, slopes = transfer(table, t.double(), *rest, True)
    with running(backend) as device:
        value, sensitivity = transfer(*case(rows, device), True)
    torch.testing.assert_close(value.cpu().double(), expected, atol=1e-3, rtol=0)
    for ours, theirs in zip(sensitivity, slopes, strict=True):
        assert (ours.cpu() - theirs).abs().max() < 1e-3 * theirs.abs().max()


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_nan_spoils_its_own_row_alone(backend):
    with running(backend) as device:
        table, t, q, surface, e = case(6, device)
        t[1, 0] = q[1, 2] = surface.pressure[4] = torch.nan
        value, _ = transfer(table, t, q, surface, e, False)
    assert value.isnan().tolist() == [[True, False] * 3] * 3


def test_threads_do_not_change_the_result():
    with threads(1):
        alone, _ = transfer(*case(1000), False)
    with threads(3):
        assert torch.equal(transfer(*case(1000), False)[0], alone)


def test_shapes_that_do_not_suit_the_table_are_refused():
    table, t, q, surface, e = case(4)
    with pytest.raises(ValueError, match="6 layers and 3 channels"):
        transfer(table, t, q, surface, e[:2], False)
