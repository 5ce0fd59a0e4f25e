"""`update` against the textbook's filters in NumPy, and against Bayes' rule by quadrature."""

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm

from firstguess import Grid, InputError, Taper, update
from firstguess_kernels.local.search import gaspari_cohn

RANDOM = np.random.default_rng(0)
MEMBERS, H, Y = RANDOM.normal(size=(12, 2, 15)), RANDOM.normal(size=(30, 8)), RANDOM.normal(size=8)
ERROR, STATIONS = RANDOM.uniform(0.5, 2, 8), RANDOM.uniform(0, 15, 8)


def linear(states):
    return states.flatten(1) @ torch.tensor(H).to(states)


def etkf(members, seen, y, precision):
    """Hunt, Kostelich and Szunyogh (2007)."""
    anomalies, freedom = seen - seen.mean(0), len(seen) - 1
    covariance = np.linalg.inv(freedom * np.eye(len(seen)) + anomalies * precision @ anomalies.T)
    weights = covariance @ (anomalies * precision) @ (y - seen.mean(0)) + sqrtm(
        freedom * covariance
    )
    return members.mean(0) + np.tensordot(weights.real, members - members.mean(0), 1)


@pytest.mark.parametrize("method", ["ensf", "letkf"])
@pytest.mark.parametrize(("offset", "size"), [(0, 1), (1e7, 1), (0, 1e-4)])
def test_without_localisation_it_is_the_etkf(method, offset, size):
    members, y = MEMBERS + offset, Y + offset * H.sum(0)
    expected = etkf(members, members.reshape(12, -1) @ H, y, (size * ERROR) ** -2)
    result = update(members, y, linear, size * ERROR, method)
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("period", [0, 15])
@pytest.mark.parametrize(
    ("dtype", "offset", "size"), [("f4", 0, 1), ("f8", 1e7, 1), ("f4", 0, 1e-3)]
)
def test_each_point_has_its_tapered_etkf(period, dtype, offset, size, monkeypatch):
    monkeypatch.setattr("firstguess.api.taper.DOMAINS_PER_TILE", 2)  # so some tiles see nothing
    members, y = (MEMBERS + offset).astype(dtype), Y + offset * H.sum(0)
    stations, error = STATIONS / 2 - 1, size * ERROR
    result = update(members, y, linear, error, localisation=Taper(range(15), stations, 2, period))
    for point in range(15):
        apart = np.abs(stations - point)
        apart = np.minimum(apart, np.abs(period - apart)) / 2
        precision = gaspari_cohn(apart) * (apart < 1.75) / error**2
        expected = etkf(members[..., point], members.reshape(12, -1) @ H, y, precision)
        np.testing.assert_allclose(result[..., point], expected, rtol=0, atol=1e-3)


def test_a_grid_near_the_equator_is_a_plane():
    grid, members = Grid([0.1, 0, -0.1], np.arange(5) / 10), MEMBERS.reshape(12, 2, 3, 5)
    stations = np.column_stack([STATIONS / 100 - 0.1, STATIONS[::-1] / 30])
    points = np.stack(np.meshgrid(grid.lat, grid.lon, indexing="ij"), -1)
    sphere, plane = (
        update(members, Y, linear, ERROR, localisation=taper)
        for taper in (Taper(grid, stations, 0.2 * 111.195), Taper(points, stations, 0.2))
    )
    np.testing.assert_allclose(sphere, plane, atol=1e-3)


@pytest.mark.parametrize("taper", [None, Taper(range(15), STATIONS, 1e6)])
def test_perturbed_observations_give_the_kalman_moments(taper):
    expected = etkf(MEMBERS, MEMBERS.reshape(12, -1) @ H, Y, ERROR**-2)
    runs = [update(MEMBERS, Y, linear, ERROR, "enkf", k, localisation=taper) for k in range(50)]
    np.testing.assert_allclose(runs[0].mean(0), expected.mean(0), atol=1e-3)
    np.testing.assert_allclose(np.var(runs, 1).mean(0), expected.var(0), rtol=0.2)


def test_the_enkf_is_the_same_in_the_kernels_and_in_float64(monkeypatch):
    arguments, taper = (MEMBERS, Y, linear, ERROR, "enkf"), Taper(range(15), STATIONS, 2)
    fast = update(*arguments, localisation=taper)
    monkeypatch.setattr("firstguess.api.arrays._SHARPEST", 0)
    assert 0 < np.abs(update(*arguments, localisation=taper) - fast).max() < 1e-3


@pytest.mark.parametrize(
    ("observe", "mean", "truth", "error"),
    [
        (torch.atan, 0, 2.5, 0.02),
        (torch.atan, 0, 6, 0.05),
        (torch.exp, 0, 1.5, 0.1),
        (torch.square, 3, 1.5, 0.3),
        (lambda x: x**3, 0, 1.5, 0.3),
    ],
)
def test_ensf_follows_bayes_where_the_etkf_does_not(observe, mean, truth, error):
    x, y = torch.linspace(-15, 15, 60_001), observe(torch.tensor([truth]))
    density = (-((x - mean) ** 2) / 2 - ((observe(x) - y) / error) ** 2 / 2).softmax(0)
    centre = density @ x
    deviation = (density @ (x - centre) ** 2).sqrt()
    members = torch.randn(32, 1, generator=torch.Generator().manual_seed(0))
    members = mean + (members - members.mean()) / members.std()
    score, plain = (update(members, y, observe, error, method) for method in ("ensf", "letkf"))
    assert abs(score.mean() - centre) < 0.7 * deviation < abs(plain.mean() - centre) / 2
    assert 0.75 < score.std() / deviation < 1.3


def test_rotation_keeps_the_moments_and_inflation_scales_them():
    plain = update(MEMBERS, Y, linear, ERROR).reshape(12, -1)
    mixed = update(MEMBERS, Y, linear, ERROR, inflation=1.5, rotate=True).reshape(12, -1)
    np.testing.assert_allclose(mixed.mean(0), plain.mean(0))
    np.testing.assert_allclose(np.cov(mixed.T), 1.5**2 * np.cov(plain.T), atol=1e-9)
    assert np.corrcoef(mixed.ravel(), plain.ravel())[0, 1] < 0.6


@pytest.mark.parametrize("method", ["ensf", "letkf", "enkf", "ensf-published"])
@pytest.mark.parametrize(
    "members",
    [MEMBERS[::-1], MEMBERS.astype("f4"), torch.tensor(MEMBERS), torch.tensor(MEMBERS).half()],
)
def test_the_result_is_like_the_members_and_leaves_them(method, members):
    before = members * 1
    for y, observe in ((Y[:2], lambda x: x[:, 1, :2].sin()), (Y[:2], [3, 20]), ([], [])):
        with torch.inference_mode():
            result = update(members, y, observe, 1, method, inflation=1.1)
        assert (type(result), result.dtype) == (type(members), members.dtype)
        assert result.shape == members.shape
        assert (members == before).all()


def spoiled(values, bad):
    values = values.copy()
    values.flat[3] = bad
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"members": MEMBERS[:1]}, "two or more"),
        ({"members": MEMBERS[:, 0, 0]}, r"give \(member, ...\)"),
        ({"members": spoiled(MEMBERS, np.inf)}, r"members: 1 of 360 .* at \(0, 0, 3\)"),
        ({"members": MEMBERS + 1j}, "real numbers"),
        ({"y": spoiled(Y, np.nan)}, "y: 1 of 8 values are masked or not finite"),
        ({"y": np.ma.masked_equal(spoiled(Y, -999), -999)}, "masked"),
        ({"y": Y[:, None]}, r"give \(observation,\)"),
        ({"y": Y[:7], "error": 1}, r"shape \(12, 8\) .* \(12, 7\) is needed"),
        ({"error": np.diag(ERROR)}, "one for each of the 8"),
        ({"error": spoiled(ERROR, 0)}, "above zero"),
        ({"observe": lambda x: linear(x).log()}, "the result of observe: .* not finite"),
        ({"observe": lambda x: x @ torch.ones(3)}, "observe failed on a torch.float64 tensor"),
        ({"observe": lambda x: linear(x).numpy(), "method": "letkf"}, "not ndarray"),
        ({"observe": H}, "a function, or a list of indices"),
        ({"observe": range(23, 31)}, "from 0 to 29"),
        ({"observe": [1, 2]}, "2 indices, but y has 8"),
        ({"method": "letfk"}, "did you mean letkf"),
        ({"method": "vae-3dvar"}, "needs a network"),
        ({"method": "ld-ensf"}, "train_ldnet"),
        ({"method": "ensf-published", "steps": 0}, "steps: should be greater"),
        ({"steps": 5}, "takes localisation, not steps"),
        ({"inflation": np.nan}, "inflation"),
        ({"localisation": 3.0}, "Taper"),
        ({"localisation": Taper(range(2), STATIONS, 1)}, r"end in the shape \(2,\)"),
        ({"localisation": Taper(range(15), STATIONS[:7], 1)}, "7 observations"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        update(**{"members": MEMBERS, "y": Y, "observe": linear, "error": ERROR} | change)


@pytest.mark.parametrize(
    "observe", [lambda x: linear(x).detach(), lambda x: torch.from_numpy(linear(x).numpy())]
)
def test_only_the_kalman_filters_take_an_operator_without_a_gradient(observe):
    for method in ("ensf", "ensf-published"):
        with pytest.raises(InputError, match=r"observe has no gradient.* letkf"):
            update(MEMBERS, Y, observe, ERROR, method)
    result = update(MEMBERS, Y, observe, ERROR, "letkf")
    np.testing.assert_allclose(result, update(MEMBERS, Y, linear, ERROR))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((range(15), STATIONS, 0), "half_width"),
        ((np.ones((15, 2)), STATIONS, 1), r"\(observation, 2\)"),
        ((range(15), STATIONS, 1, [3, 4]), "period"),
        ((Grid.regular(30), [[120, 40]], 1), "latitude, longitude"),
    ],
)
def test_a_bad_taper_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Taper(*arguments)
