import json
import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

from firstguess.core import health
from firstguess.core.bundle import DATA, pack, read_bundle, unpack, write_bundle
from firstguess.core.regrid import regrid
from firstguess.core.state import State
from firstguess.core.truth import load_truth
from firstguess.forecast.climatology import climatology
from firstguess.forecast.learned import WEIGHTS, load_learned
from firstguess.forecast.seasons import fit_harmonics, year_angle
from firstguess_kernels.backend import use
from firstguess_obsproc.channels import DEFAULT_CHANNELS, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from support import waves
from support.second_device import counting, second_device

FORMAT_1 = Path(__file__).parents[2] / "fixtures" / "forecast-format-1.safetensors"
SCORED = parse_channels(["z500", "t850", "v300"])


@pytest.fixture(scope="module")
def truth():
    return load_truth()


@pytest.fixture(scope="module")
def model(truth):
    return load_learned(None, truth[0].grid, None)


def error(state, truth):
    difference = (state.select(SCORED).values - truth.select(SCORED).values)[0]
    area = torch.tensor(truth.grid.row_weights)[:, None]
    return (difference.square() * area).mean((1, 2)).sqrt()


def forecast(model, state, steps):
    for _ in range(steps):
        state = model([state])
    return state


@pytest.mark.parametrize("degrees", [None, 2.5, 5])
def test_a_day_s_forecast_halves_persistence_s_error_on_any_grid(truth, degrees):
    grid = Grid.regular(degrees) if degrees else truth[0].grid
    start, end = regrid(truth[0], grid), regrid(truth[4], grid)
    result = forecast(load_learned(None, grid, None), start, 4)
    assert result.time == end.time
    assert (error(result, end) < 0.5 * error(start, end)).all()


def test_a_subset_of_channels_keeps_skill(truth):
    channels = parse_channels(f"{v}{level}" for v in "ztuv" for level in (850, 500, 300))
    result = forecast(load_learned(None, truth[0].grid, channels), truth[0].select(channels), 4)
    assert result.channels == channels
    assert (error(result, truth[4]) < 0.7 * error(truth[0], truth[4])).all()


def test_another_climate_is_kept_and_does_not_change_the_weather(model, truth):
    warming = torch.tensor([5.0 * (channel.variable == "t") for channel in model.channels])
    warmer = truth[0].with_values(truth[0].values + warming[:, None, None])
    difference = model([warmer]).select(SCORED).values - model(truth[:1]).select(SCORED).values
    assert difference[:, 1].sub(5).abs().max() < 0.15
    assert difference[:, 0].abs().max() < 1


def test_detail_finer_than_the_network_moves_aloft_and_stays_on_the_ground(truth):
    smooth = regrid(truth[0], Grid.regular(1.5))
    model, lon = load_learned(None, smooth.grid, None), torch.tensor(smooth.grid.lon).float()
    ripple = 0.1 * torch.cos(torch.deg2rad(60 * lon))
    rough = smooth.with_values(smooth.values + ripple * torch.tensor([
        channel.name in ("t2m", "t500") for channel in smooth.channels
    ])[:, None, None])  # fmt: skip
    kept = smooth.with_values(model([rough]).values - model([smooth]).values)
    ground, aloft = kept.select(parse_channels(["t2m", "t500"])).values[0, :, 86:96]  # about 45 S
    assert (ground - ripple).abs().max() < 0.02
    assert (aloft - ripple).std() > 0.05 < aloft.std()


def test_members_do_not_feel_each_other(model, truth):
    ensemble = truth[0].with_values(torch.cat([state.values for state in truth[:5]]))
    ensemble.values[1] = torch.nan
    alone = model([truth[0].with_values(truth[2].values)])
    together = model([ensemble])
    assert list(health.faults(together)) == [1]
    assert (error(together.with_values(together.values[2:3]), alone) < 0.01).all()


def test_gradients_match_finite_differences(truth):
    start, other = (regrid(state, Grid.regular(5)) for state in truth[:2])
    model, direction = load_learned(None, start.grid, None), other.values - start.values

    def energy(size):
        result = model([start.with_values(start.values + size * direction)])
        return result.select(SCORED[2:]).values.double().square().mean()

    size = torch.tensor(0.0, requires_grad=True)
    (slope,) = torch.autograd.grad(energy(size), size)
    assert slope.item() == pytest.approx((energy(0.05) - energy(-0.05)).item() / 0.1, rel=0.05)


def test_ten_days_of_free_running_still_look_like_weather(model, truth):
    result = forecast(model, truth[0], 40)
    assert not health.faults(result)
    ratio = result.select(SCORED).values.std((2, 3)) / truth[0].select(SCORED).values.std((2, 3))
    assert ((ratio > 0.6) & (ratio < 1.3)).all()


def test_a_chequerboard_of_the_network_s_patches_dies_away(model, truth):
    def ripples(state):
        return torch.fft.rfft(state.select(parse_channels(["u850"])).values)[..., 20:29].norm()

    start = truth[0]
    φ, λ = (torch.tensor(axis).deg2rad().float() for axis in (start.grid.lat, start.grid.lon))
    board = (φ.cos() ** 2 * (24 * φ).cos())[:, None] * (24 * λ).cos()
    size = start.values.std(3, keepdim=True).mean(2, keepdim=True)
    result = forecast(model, start.with_values(start.values + size * board / 2), 48)
    assert ripples(result) < 1.5 * ripples(start)


def test_a_bundle_of_format_1_forecasts_what_it_did():
    model = load_learned(FORMAT_1, None, None)
    start = State(torch.tensor(waves.waves(0))[None], waves.GRID, waves.CHANNELS, waves.START)
    recorded = read_bundle(FORMAT_1, "forecast").tensors["recorded forecast"]
    result = model([start]).select(waves.CHANNELS).values
    torch.testing.assert_close(result, recorded, rtol=1e-6, atol=1e-3)


def test_a_file_that_is_no_sound_bundle_is_named(tmp_path):
    bundle, path = read_bundle(FORMAT_1, "forecast"), tmp_path / "model.safetensors"
    nan = {**bundle.tensors, "change": bundle.tensors["change"] * torch.nan}
    faults = [
        (lambda: None, "no such file"),
        (lambda: path.write_bytes(b""), "not a bundle"),
        (lambda: path.write_bytes(FORMAT_1.read_bytes()[:-9]), "not a bundle"),
        (lambda: save_file({}, path), "not a bundle"),
        (lambda: save_file({}, path, {"firstguess": json.dumps({"format": 2})}), "upgrade"),
        (lambda: write_bundle(path, replace(bundle, kind="terrain")), "of kind terrain"),
        (lambda: write_bundle(path, replace(bundle, tensors=nan)), "change is missing or damaged"),
    ]
    for spoil, message in faults:
        spoil()
        with pytest.raises(InputError, match=rf"model\.safetensors: .*{message}"):
            load_learned(path, None, None)


def test_what_the_model_cannot_do_is_refused():
    with pytest.raises(InputError, match="does not forecast w500"):
        load_learned(None, None, parse_channels(["z500", "w500"]))
    with pytest.raises(InputError, match="needs a global grid"):
        load_learned(None, Grid([60, 50], [0, 10]), None)
    with pytest.raises(InputError, match="needs all of its channels"):
        load_learned(FORMAT_1, None, parse_channels(["z500"]))


def test_the_climatology_has_seasons():
    grid, channels = Grid.regular(10), parse_channels(["t850"])
    january, july = (climatology(datetime(1989, m, 15, tzinfo=UTC), grid, channels) for m in (1, 7))
    warming = (july.values - january.values)[0, 0].mean(1)
    assert warming[3] > 10 > -3 > warming[-4]  # 60 N and 60 S
    assert not health.faults(climatology(july.time, grid, DEFAULT_CHANNELS))


def test_harmonics_are_recovered_from_uneven_times():
    times = [waves.START + timedelta(days=day**2) for day in range(20)]
    states = [(t, torch.tensor([5 + 2 * math.sin(year_angle(t))])) for t in times]
    torch.testing.assert_close(fit_harmonics(states), torch.tensor([[5.0], [0], [2]]))


def test_packing_errs_by_half_a_count():
    fields = torch.tensor(waves.waves(3))
    span = fields.amax(-1, keepdim=True) - fields.amin(-1, keepdim=True)
    assert ((unpack(pack(fields)) - fields).abs() <= span / 500).all()


def test_the_bundled_data_stay_small():
    assert WEIGHTS.parent == DATA
    assert sum(path.stat().st_size for path in DATA.iterdir()) < 25e6


def test_a_step_on_a_device_takes_all_members_at_once_and_sends_only_its_first_constants(truth):
    state = truth[0].with_values(torch.cat([truth[0].values, truth[1].values]))
    with use("reference"):
        expected = load_learned(None, state.grid, None)([state]).values
    with second_device() as device:
        model = load_learned(None, state.grid, None, device)
        first = model([state.with_values(state.values.to(device))])
        with counting() as traffic:
            model([first])
        misfit = (first.values.cpu() - expected).abs().amax((0, 2, 3))
    assert (misfit < 0.01 * (expected - state.values).std((0, 2, 3))).all()
    assert not traffic.transfers
    assert not traffic.scalar_reads
    assert sum(n for line, n in traffic.launches.items() if line.startswith("transport/")) == 1
