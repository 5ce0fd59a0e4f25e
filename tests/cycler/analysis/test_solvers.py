"""The twins' flows against conservation laws and known solutions."""

import math

import pytest
import torch

from firstguess.core.spectral import RADIUS
from firstguess.twin.kolmogorov import CYCLE, Kolmogorov
from firstguess.twin.solver import augmented, forecast, simulate
from firstguess.twin.sphere import OMEGA, Sphere
from firstguess.twin.tsunami import DEPTH, SIDE, Tsunami
from firstguess_obsproc.thermo import GRAVITY

MIDDLE = torch.zeros(1, 2)


def advanced(solver, fields, cycles, parameters=MIDDLE):
    fields = fields[None]
    for cycle in range(cycles):
        fields = solver.advance(fields, parameters[:, : solver.parameters], cycle)
    return fields[0]


def test_the_tsunami_keeps_its_water_and_its_energy():
    run = next(simulate(Tsunami(60), torch.tensor([[0.3, -0.4]]), 50)).double()
    water = run[:, 0].sum((1, 2))
    energy = (run.square().sum((2, 3)) * torch.tensor([GRAVITY, DEPTH, DEPTH])).sum(1)
    assert (water / water[0] - 1).abs().max() < 1e-5
    assert (energy / energy[0] - 1).abs().max() < 0.03
    assert run[-1, 0].max() < 0.3 * run[0, 0].max()


@pytest.mark.parametrize("waves", [(2, 0), (0, 2), (1, 3)])
def test_a_seiche_has_its_period(waves):
    solver, centres = Tsunami(60, coriolis=0, beta=0), (torch.arange(60) + 0.5) / 60
    shape = 0.01 * torch.outer(*(torch.cos(math.pi * count * centres) for count in waves))
    frequency = math.sqrt(GRAVITY * DEPTH) * math.pi * math.hypot(*waves) / SIDE
    end = advanced(solver, torch.stack([shape, 0 * shape, 0 * shape]), 30)
    expected = shape * math.cos(frequency * 30 * solver.step.total_seconds())
    torch.testing.assert_close(end[0], expected, rtol=0, atol=2e-4)


def test_a_current_turns_to_the_right_at_the_inertial_rate():
    solver, fields = Tsunami(60, beta=0), torch.zeros(3, 60, 60)
    fields[1] = 0.01
    angle = solver.coriolis * 8 * solver.step.total_seconds()  # before the walls are felt
    expected = 0.01 * torch.tensor([0, math.cos(angle), -math.sin(angle)])
    torch.testing.assert_close(advanced(solver, fields, 8)[:, 30, 30], expected, rtol=0, atol=5e-5)


def square(points):
    angles = 2 * math.pi * torch.arange(points) / points
    return torch.broadcast_tensors(angles, angles[:, None])


def test_laminar_kolmogorov_flow_balances_its_force():
    _, y = square(24)
    laminar = torch.stack([0.2 * torch.sin(4 * y) / (0.1 + 16 / 1000), 0 * y])
    end = advanced(Kolmogorov(24, forcing=0.2, sponge=0), laminar, 3)
    torch.testing.assert_close(end, laminar, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("parameter", "reynolds"), [(-1.0, 500), (1.0, 1500)])
def test_taylor_green_vortices_decay_with_the_viscosity(parameter, reynolds):
    x, y = (3 * axis for axis in square(24))
    vortices = torch.stack([x.sin() * y.cos(), -x.cos() * y.sin()])
    solver = Kolmogorov(24, forcing=0, drag=0, sponge=0)
    end = advanced(solver, vortices, 5, torch.tensor([[parameter]]))
    expected = vortices * math.exp(-18 * 5 * CYCLE / reynolds)
    torch.testing.assert_close(end, expected, rtol=0, atol=1e-4)


def test_a_shear_carries_weak_eddies_downstream():
    """To first order, u = U sin y adds U ε t (3/2) sin y sin 2x to a vorticity ε cos 2x."""
    x, y = square(24)
    fields = 0.1 * torch.stack([y.sin(), 0.01 * torch.sin(2 * x)])
    change = advanced(Kolmogorov(24, 0, 0, 0), fields, 1) - fields
    u, v = torch.fft.fft2(change - change.mean(2, keepdim=True))  # The shear itself decays.
    k = torch.fft.fftfreq(24, 1 / 24)
    vorticity = torch.fft.ifft2(1j * (k * v - k[:, None] * u)).real
    expected = 0.1**2 * 2 * 0.01 * CYCLE * 1.5 * y.sin() * torch.sin(2 * x)
    assert (vorticity - expected).norm() < 0.08 * expected.norm()


def test_williamsons_geostrophic_flow_is_steady():
    solver = Sphere(16, heating=0, damping=0)
    lat = torch.tensor(solver.grid.lat).float().deg2rad()[:, None].expand(solver.grid.shape)
    depth = 3000 - (RADIUS * OMEGA * 38.6 + 38.6**2 / 2) / GRAVITY * lat.sin() ** 2
    flow = torch.stack([depth, 38.6 * lat.cos(), 0 * lat])
    torch.testing.assert_close(advanced(solver, flow, 6), flow, rtol=0, atol=0.05)


def test_the_sphere_keeps_its_mass_and_its_energy():
    solver = Sphere(24, heating=0, damping=0)
    h, u, v = next(simulate(solver, MIDDLE, 6)).double().unbind(1)
    area = torch.tensor(solver.grid.row_weights)[:, None]
    mass = (area * h).mean((1, 2))
    energy = (area * (h * (u**2 + v**2) + GRAVITY * (h - mass[0]) ** 2)).mean((1, 2))
    assert (mass / mass[0] - 1).abs().max() < 1e-4
    assert (energy / energy[0] - 1).abs().max() < 5e-3  # The steps damp the fastest waves.
    assert (v[-1] - v[0]).std() > 0.5 * v[0].std()


def test_the_heating_raises_waves_in_proportion():
    rest = torch.zeros(3, 16, 32)
    rest[0] = 5000
    weak, strong = (advanced(Sphere(16, heating=size), rest, 1) - rest for size in (0.1, 0.2))
    assert 5 < weak[0].max() < 0.1 * 15 * 8  # less than if it all stayed in place
    assert (strong - 2 * weak).norm() < 0.01 * strong.norm()


@pytest.mark.parametrize("solver", [Tsunami(20), Kolmogorov(32), Sphere(16)])
def test_a_solver_cycled_as_a_model_repeats_its_simulation(solver):
    parameters = torch.tensor([[0.5, -0.5], [-1, 1]])[:, : solver.parameters]
    members = augmented(solver.start(parameters), parameters)
    for cycle in range(3):
        members = forecast(solver, members, cycle)
    expected = torch.stack([run[-1] for run in simulate(solver, parameters, 2)])
    torch.testing.assert_close(members, augmented(expected, parameters))
