import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq

from firstguess_kernels.occultation import Flag, bending_angle, ensemble_angles, refractivity
from firstguess_obsproc.types.occultation import BENDING_ANGLE, unresolved_occultation
from support import profiles
from support.backends import ALL, FAST, running

HPA = (1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 50)
RADIUS, UNDULATION = 6_371_000.0, 30.0
LAT = 45.5425  # where gravity at sea level is the standard one
EARTH = 6_356_766.0  # the standard atmosphere's radius for geopotential heights


def air(rays, dtype=torch.float64, device="cpu", seed=0):
    """Pressures, and columns of t, q and z that all differ."""
    random = torch.Generator().manual_seed(seed)
    pressure = 100 * torch.tensor(HPA, dtype=torch.float64)
    noise = torch.randn(3, rays, len(HPA), generator=random, dtype=torch.float64)
    t = (288 * (pressure / 1e5) ** 0.19).clamp(min=215) + 2 * noise[0]
    q = 0.008 * (pressure / 1e5) ** 3.5 * (1 + 0.1 * noise[1])
    thickness = -29.27 * (t[:, 1:] + t[:, :-1]) / 2 * pressure.log().diff()
    z = torch.cat([torch.zeros(rays, 1), thickness.cumsum(1)], 1) + 100 + 5 * noise[2]
    return [x.to(device, dtype) for x in (pressure, t, q, z)]


def angles(columns, heights, **options):
    like = torch.ones_like(columns[1][..., 0].flatten()[: len(heights)])
    impact = like.new_tensor(heights) + RADIUS + UNDULATION
    return bending_angle(*columns, impact, RADIUS * like, UNDULATION * like, LAT * like, **options)


def refractivities(columns, heights, **options):
    heights = columns[1].new_tensor(heights)
    return refractivity(*columns, heights, torch.full_like(heights, LAT), **options)


@pytest.mark.parametrize("backend", ALL)
def test_against_a_ray_traced_through_a_known_atmosphere(backend):
    """Isothermal and dry, with SciPy's integral over the radius itself."""
    scale, heights = 287.05 * 250 / 9.80665, [3000.0, 5500.0, 9000.0, 14000.0, 20000.0]

    def n(h):
        return 77.6 * 1000 / 250 * np.exp(-EARTH * h / (EARTH + h) / scale)

    def traced(height):
        def above(h):  # x − a
            return h - height + 1e-6 * n(h) * (RADIUS + UNDULATION + h)

        a, tangent = RADIUS + UNDULATION + height, brentq(above, 0, height, xtol=1e-10)

        def integrand(s):
            h = tangent + s * s
            slope = -1e-6 * n(h) / scale * (EARTH / (EARTH + h)) ** 2 / (1 + 1e-6 * n(h))
            return -4 * a * s * slope / np.sqrt(above(h) * (2 * a + above(h)))

        return quad(integrand, 0, 400)[0]

    with running(backend) as device:
        pressure = 1e5 * torch.exp(-(torch.linspace(0, 3, 40, device=device).double() ** 2))
        z = (scale * (1e5 / pressure).log()).expand(5, -1)
        columns = pressure, torch.full_like(z, 250), torch.zeros_like(z), z
        angle, local = angles(columns, heights), refractivities(columns, heights)
    np.testing.assert_allclose(angle.value.cpu(), list(map(traced, heights)), rtol=2e-4)
    np.testing.assert_allclose(local.value.cpu(), n(np.array(heights)), rtol=2e-5)
    assert not angle.flags.any()


def test_saturated_air_has_the_refractivity_of_bevis_s_three_terms():
    """At 1000 hPa and 20 C, tables give a vapour pressure of 23.39 hPa and 14.68 g/kg."""
    pressure, t, q, z = air(1)
    t[:, 0], q[:, 0], z[:, 0] = 293.15, 0.01468, 0
    saturated = refractivities((pressure, t, q, z), [0]).value.item()
    # Bevis and others (1994), of which the kernel's two terms are an approximation.
    expected = (77.6 * (1000 - 23.39) + 70.4 * 23.39) / 293.15 + 3.739e5 * 23.39 / 293.15**2
    assert saturated == pytest.approx(expected, abs=0.7)


@pytest.mark.parametrize("operator", [angles, refractivities])
@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_the_jacobian_against_finite_differences(backend, operator):
    heights, (pressure, *fields) = np.linspace(3000, 20000, 40).tolist(), air(40)
    with running(backend):
        jacobian = operator((pressure, *fields), heights).jacobian
        for number, step in enumerate((1e-3, 1e-8, 1e-2)):
            nudge = step * torch.eye(len(HPA), dtype=torch.float64)[:, None]  # a level a member
            up, down = (
                operator(
                    (pressure, *(x + sign * nudge * (k == number) for k, x in enumerate(fields))),
                    heights,
                    jacobian=False,
                ).value
                for sign in (1, -1)
            )
            expected = ((up - down) / (2 * step)).T
            error = (jacobian[:, number] - expected).norm(dim=1) / expected.norm(dim=1)
            assert error.max() < 2e-3


@pytest.mark.parametrize("operator", [angles, refractivities])
@pytest.mark.parametrize("backend", FAST)
def test_single_precision_against_the_reference(backend, operator):
    heights = np.arange(-500, 130_000, 1000.0).tolist()  # from under the lowest level to over all
    with running("reference"):
        expected = operator(air(len(heights)), heights)
    with running(backend) as device:
        columns = air(len(heights), torch.float32, device)
        found, alone = operator(columns, heights), operator(columns, heights, jacobian=False)
    torch.testing.assert_close(found.value.cpu().double(), expected.value, rtol=1e-4, atol=1e-11)
    torch.testing.assert_close(alone.value, found.value, rtol=1e-4, atol=1e-11)
    assert torch.equal(found.flags.cpu(), expected.flags)
    scale = expected.jacobian.abs().amax(-1, keepdim=True)
    error = (found.jacobian.cpu() - expected.jacobian).abs()
    assert (error <= 1e-3 * scale + 1e-12)[:60].all()


@pytest.mark.parametrize("members", [1, 5, 70])
@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_an_ensemble_s_angles_against_the_reference(backend, members):
    heights = torch.cat([torch.arange(-500, 30_000, 1000.0), torch.tensor([60e3, 130e3])])
    pressure, *fields = air(len(heights) * members)
    t, q, z = (x.view(members, len(heights), -1) for x in fields)
    q[::2, 3::2, :3], q[::2, 3::2, 3] = 0.03, 0  # super-refraction
    one = torch.ones_like(heights)
    site = (heights + RADIUS + UNDULATION, RADIUS * one, UNDULATION * one, 70 * heights.sin())
    with running("reference"):
        expected = bending_angle(pressure, t, q, z, *site, jacobian=False)
    assert (expected.flags & Flag.SUPER_REFRACTION).any()
    columns = torch.stack([t, q, z]).permute(2, 0, 3, 1).float()
    with running(backend):
        found = ensemble_angles(pressure.float(), columns, *site)
        assert ensemble_angles(pressure.float(), columns * np.nan, *site).isnan().all()
    torch.testing.assert_close(found.T.double(), expected.value, rtol=1e-4, atol=1e-11)
    with pytest.raises(ValueError, match="need the shape"):
        ensemble_angles(pressure, columns[1:], *site)


def test_flags():
    pressure, t, q, z = air(6)
    q[3:, :3], q[3:, 3] = 0.03, 0  # N falls by 130 between 850 and 700 hPa, and by 70 more
    z[3:, 3] = z[3:, 2] + 1000
    result = angles((pressure, t, q, z), [1000, 10000, 25000, 3500, 5000, 8000])
    trapped = Flag.SUPER_REFRACTION
    assert result.flags.tolist() == [Flag.BELOW, 0, Flag.ABOVE, trapped, trapped, 0]
    assert result.value.isfinite().all()
    assert result.jacobian.isfinite().all()
    # A ray that passes well above the trap does not feel it.
    np.testing.assert_allclose(result.value[5], angles(air(6), [8000] * 6).value[5], rtol=1e-9)


def test_no_rays_and_levels_in_the_wrong_order():
    pressure, *fields = air(0)
    assert angles((pressure, *fields), []).jacobian.shape == (0, 3, len(HPA))
    with pytest.raises(ValueError, match="each below the one before"):
        angles((pressure.flip(0), *fields), [])


def test_real_profiles(data):
    """Their angles follow from their refractivity, and the assumed errors cover 13 levels."""
    found, misfits = profiles.nominal_profiles(data), []
    assert len(found) == 18
    for profile in found:
        height, angle = profile.impact_height, profile.angle
        error = profiles.modelled_angles(profile, profiles.own_column(profile)) / angle - 1
        assert np.sqrt(np.mean(error[(height > 10_000) & (height < 30_000)] ** 2)) < 0.002
        coarse = profiles.modelled_angles(profile, profiles.state_column(profile)) - angle
        misfits += [coarse / unresolved_occultation(BENDING_ANGLE, height, profile.lat)]
    assert 0.7 < np.sqrt(np.nanmean(np.concatenate(misfits) ** 2)) < 1
