"""The microwave operator against CRTM's simulated radiances, and against itself."""

import eccodes
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.optimize import least_squares

from firstguess.observing.microwave import Columns, Sounder, operator, sea, simulate
from firstguess.observing.microwave.absorption import EDGES, absorption, tabulate
from firstguess_kernels.backend import use
from firstguess_kernels.radiance import Q_TERMS, T_REFERENCE, X_TERMS
from firstguess_obsproc.errors import InputError

HPA = (1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 50)
ATMS = Sounder.named("atms")
SOUNDING = [
    ("amsua", range(4, 11), 0.15),
    ("atms", range(6, 12), 0.15),
    ("atms", range(18, 23), 0.4),
    ("mhs", range(3, 6), 0.4),
]


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float32)


@pytest.fixture(scope="module")
def crtm(data):
    return xr.load_dataset(data / "radiance/crtm_era5_1959.nc").sortby("level", ascending=False)


def at_sea(crtm, parity):
    return crtm.isel(column=(crtm.sea == 1) & (crtm.column % 2 == parity))


def against(crtm, name, channels, jacobian=False):
    """CRTM's values of these channels, and ours."""
    crtm = crtm.sel({f"{name}_channel": list(channels)})
    fields = crtm.level * 100, crtm.t, crtm.q, crtm.surface_pressure * 100, crtm.skin_temperature
    columns = Columns._make(
        map(tensor, (*fields, crtm.wind_speed, crtm.sea, crtm[f"{name}_emissivity"]))
    )
    zenith = tensor(crtm.zenith_angle)
    return crtm, simulate(columns, Sounder.named(name), channels, zenith, jacobian)


def errors(crtm, name, channels):
    theirs, ours = against(crtm, name, channels)
    return ours.value.numpy() - theirs[f"{name}_tb"].values


def worst(error):
    """The greater of each channel's mean and deviation."""
    return np.maximum(abs(error.mean(0)), error.std(0))


def air(members, count, dtype=torch.float32):
    """Columns that all differ, every other one at sea, and their zenith angles."""
    random = torch.Generator().manual_seed(0)
    noise = torch.rand(5, *members, count, len(HPA), generator=random).to(dtype)
    pressure = 100 * torch.tensor(HPA, dtype=dtype)
    t = (288 * (pressure / 1e5) ** 0.19).clamp(min=215) + 5 * noise[0]
    q = (0.008 * (pressure / 1e5) ** 3.5 + 2e-6) * (0.7 + noise[1])
    low, warm, windy = noise[2:, ..., 0]
    surface = 1.03e5 - 2e4 * low, 265 + 35 * warm, 30 * windy, torch.arange(count) % 2 == 0
    return Columns(pressure, t, q, *surface, 0.9), torch.linspace(0, 60, count)


@pytest.mark.parametrize(("name", "channels", "bound"), SOUNDING)
def test_with_a_given_emissivity_it_agrees_with_crtm(crtm, name, channels, bound):
    assert worst(errors(crtm.isel(column=crtm.sea == 0), name, channels)).max() < bound


@pytest.mark.parametrize(("name", "channels", "bound"), SOUNDING)
def test_its_jacobians_agree_with_those_of_crtm(crtm, name, channels, bound):
    theirs, (_, ours) = against(crtm, name, channels, True)
    pairs = [(ours.t, "dt")] + [(ours.q * tensor(crtm.q)[:, None], "dlnq")] * (bound > 0.15)
    for slope, by in pairs:
        expected = tensor(theirs[f"{name}_dtb_{by}"])
        assert ((slope - expected).norm(dim=(0, 2)) / expected.norm(dim=(0, 2))).max() < 0.1
    assert (ours.skin_temperature - tensor(theirs[f"{name}_dtb_dskin"])).std(0).max() < 0.02


def test_the_rough_sea_is_the_fit_to_the_even_columns(crtm, monkeypatch):
    even, rough, stretch = at_sea(crtm, 0), sea.ROUGH, sea.STRETCH
    sounders = [Sounder.named(name) for name in ("amsua", "atms", "mhs")]
    terms = sea.terms(tensor(even.skin_temperature), tensor(even.wind_speed)).double()
    sine_squared = tensor(even.zenith_angle).double().deg2rad().sin() ** 2

    def of_emissivity(guess):
        monkeypatch.setattr(sea, "ROUGH", guess.reshape(rough.shape))
        for sounder in sounders:
            channels = sounder.select(sounder.channels)
            by_term = sea.coefficients(channels, sine_squared, sounder.sine_ratio, True)
            error = (by_term * terms[:, None]).sum(0).numpy().T - even[f"{sounder.name}_emissivity"]
            sees_the_sea = even[f"{sounder.name}_nadir_optical_depth"].min("column") < 1.5
            yield from error.values[:, sees_the_sea.values].ravel()

    def of_brightness(guess):
        monkeypatch.setattr(sea, "STRETCH", tuple(guess.tolist()))
        return np.hstack([errors(even, s.name, s.channels) for s in sounders]).ravel().astype(float)

    start, *moved = (np.fromiter(of_emissivity(x), float) for x in np.eye(25, 24, -1))
    fitted = np.linalg.lstsq((moved - start).T, -start)[0]
    np.testing.assert_allclose(fitted.reshape(rough.shape), rough, atol=1e-5)
    monkeypatch.setattr(sea, "ROUGH", rough)
    fitted = least_squares(of_brightness, (1.1, 0.02), diff_step=0.01, xtol=1e-3).x
    np.testing.assert_allclose(fitted, stretch, atol=1e-3)


def test_the_rough_sea_serves_the_odd_columns(crtm):
    error = worst(errors(at_sea(crtm, 1), "atms", range(1, 23)))
    assert error.max() < 1.5
    assert error[5:11].max() < 0.15
    assert error[17:].max() < 0.4


def test_the_flat_sea_is_fresnels():
    water = sea.permittivity(np.array([[23.8], [183.0]]), np.array(290.0))
    angle = np.radians([0, 30, 60, 80])
    cosine, root = np.cos(angle), np.sqrt(water - np.sin(angle) ** 2)
    for horizontal, side in (1, cosine), (0, water * cosine):
        ours = sea.flat(torch.tensor(water), torch.tensor(np.sin(angle) ** 2), horizontal)
        np.testing.assert_allclose(ours, 1 - abs((side - root) / (side + root)) ** 2)


def gfs_errors(data, channels):
    """On a default state's 13 levels, with its temperature at 2 m for the sea's."""
    spots = pd.read_csv(data / "radiance/crtm_atms_gfs_2011.csv.gz")
    at, fields = (((90 - spots.lat) * 144 + spots.lon % 360) / 2.5).round().astype(int), {}
    eccodes.codes_grib_multi_support_on()
    with (data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2").open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            name, kind, level = (
                eccodes.codes_get(message, key) for key in ("shortName", "typeOfLevel", "level")
            )
            if kind == "isobaricInhPa" or name in ("prmsl", "2t", "10u", "10v"):
                key = (name, level) if kind == "isobaricInhPa" else name
                fields[key] = tensor(eccodes.codes_get_values(message)[at])
            eccodes.codes_release(message)
    eccodes.codes_grib_multi_support_off()
    t = torch.stack([fields["t", level] for level in HPA], 1)
    percent = torch.stack([fields.get(("r", level), 0 * t[:, 0]) for level in HPA], 1)
    c, pressure = t - 273.15, 100 * tensor(HPA)
    over_ice, over_water = (22.46 * c / (c + 272.62)).exp(), (17.62 * c / (c + 243.12)).exp()
    vapour = 6.112 * percent * over_ice.lerp(over_water, (c / 20 + 1).clamp(0, 1))
    q, wind = 0.622 * vapour / (pressure - 0.378 * vapour), fields["10u"].hypot(fields["10v"])
    columns = Columns(pressure, t, q, fields["prmsl"], fields["2t"], wind, wind >= 0)
    ours = simulate(columns, ATMS, channels, tensor(spots.zenith_angle)).value
    return ours.numpy() - spots[[f"tb{number}" for number in channels]].to_numpy()


def test_thirteen_levels_are_enough_for_the_troposphere(data):
    error = worst(gfs_errors(data, [6, 7, 8, 19, 20, 21, 22]))
    assert error[:3].max() < 0.35
    assert error[3:].max() < 1


@pytest.mark.parametrize("field", ["t", "q", *Columns._fields[3:6], "emissivity"])
def test_the_jacobian_is_the_limit_of_differences(field):
    columns, zenith = air((2,), 12, torch.float64)
    columns = columns._replace(emissivity=torch.full((12, 5), 0.9).double())
    channels, given = [1, 5, 9, 16, 20], getattr(columns, field)
    step = 1e-6 * given * torch.randn(given.shape, generator=torch.Generator().manual_seed(1))
    with use("reference"):
        more, less = (
            simulate(columns._replace(**{field: given + x}), ATMS, channels, zenith).value
            for x in (step, -step)
        )
    slope = getattr(simulate(columns, ATMS, channels, zenith, True).jacobian, field)
    if field == "emissivity":
        change = slope * step * ~columns.sea[:, None]
    else:
        change = (slope @ step[..., None])[..., 0] if step.ndim == 3 else slope * step[..., None]
    assert (change - (more - less) / 2).abs().max() < 1e-3 * change.abs().max()


def test_the_weights_sum_to_one_and_peak_where_the_table_says():
    columns, zenith = air((), 8)
    _, seen = simulate(columns, ATMS, [7, 8, 9, 15], 0 * zenith, True)
    total = seen.weight.sum(-1) + seen.weight_above + seen.transmittance
    torch.testing.assert_close(total, torch.ones(8, 4))
    assert (seen.weight_above[:, 3] > 0.95).all()
    density = seen.weight.mean(0)[:3] / -torch.gradient(columns.pressure.log())[0]
    peaks = tensor([channel.peak for channel in ATMS.select([7, 8, 9])])
    assert (columns.pressure[density.argmax(1)] / peaks).log().abs().max() < 0.25


def test_the_table_gives_the_sum_over_the_lines():
    random, pressure = np.random.default_rng(0), (EDGES[1:] + EDGES[:-1]) / 2
    t = (288 * (pressure / 1e5) ** 0.19).clip(215) + random.uniform(-30, 25, len(pressure))
    q = 3e-6 + 0.02 * (pressure / 1e5) ** 3 * random.random(len(pressure))
    channels = ATMS.select(ATMS.channels)
    frequency = np.concatenate([channel.frequencies for channel in channels])[:, None]
    powers = np.vander(q, Q_TERMS, True), np.vander(T_REFERENCE / t - 1, X_TERMS, True)
    tabled = np.einsum("flij,li,lj->fl", tabulate(channels).absorption.numpy(), *powers)
    np.testing.assert_allclose(tabled, absorption(frequency, pressure, t, q), rtol=0.005)


def test_members_and_batches_do_not_touch_each_other(monkeypatch):
    columns, zenith = air((3,), 11)
    alone = Columns._make(x[1] if 1 <= i <= 5 else x for i, x in enumerate(columns))
    expected = simulate(alone, ATMS, [1, 6, 22], zenith, True)
    monkeypatch.setitem(operator._ROWS, "cpu", 48)
    value, jacobian = simulate(columns, ATMS, [1, 6, 22], zenith, True)
    torch.testing.assert_close(value[1], expected.value)
    torch.testing.assert_close(jacobian.t[1], expected.jacobian.t)
    columns, zenith = air((3,), 0)
    assert simulate(columns, ATMS, [6], zenith, True).jacobian.t.shape == (3, 0, 1, 13)


def test_land_needs_no_wind_and_the_sea_no_emissivity():
    columns, zenith = air((), 4)
    expected = simulate(columns, ATMS, [1], zenith).value
    gaps = columns._replace(
        wind_speed=columns.wind_speed.where(columns.sea, torch.nan),
        emissivity=torch.where(columns.sea, torch.nan, 0.9)[:, None],
    )
    assert torch.equal(simulate(gaps, ATMS, [1], zenith).value, expected)
    flat = simulate(columns._replace(wind_speed=None), ATMS, [1], zenith).value
    assert (flat < expected)[:, 0].tolist() == columns.sea.tolist()


def test_a_new_sounder_is_a_file(tmp_path):
    (path := tmp_path / "one.toml").write_text(
        "altitude = 824e3\npositions = 3\nfirst_angle = -10\nstep = 10\nusable_positions = [1, 3]\n"
        'channels.4 = { centre = 54.4, width = 0.4, polarisation = "H", error = 1 }'
    )
    (columns, zenith), sounder = air((), 4), Sounder.read(path)
    assert sounder.scan_angle([1, 3]).tolist() == [-10, 10]
    ours = simulate(columns, sounder, [4], zenith).value
    assert torch.equal(ours, simulate(columns, ATMS, [7], zenith).value)


def test_bad_input_is_named():
    columns, zenith = air((), 4)
    with pytest.raises(InputError, match="did you mean amsua"):
        Sounder.named("amsu-a")
    with pytest.raises(InputError, match="unknown atms channel '23'"):
        simulate(columns, ATMS, [23], zenith)
    with pytest.raises(ValueError, match="less than 90"):
        simulate(columns, ATMS, [6], zenith + 45)
    for cause, change in {
        "must be in Pa": {"surface_pressure": columns.surface_pressure / 100},
        "levels must be in Pa": {"pressure": columns.pressure / 100},
        "each below the one before": {"pressure": columns.pressure.flip(0)},
        "need the shape": {"q": columns.q.T},
    }.items():
        with pytest.raises(ValueError, match=cause):
            simulate(columns._replace(**change), ATMS, [6], zenith)
