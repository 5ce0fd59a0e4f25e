"""The latent methods as a user trains and runs them."""

import json
import shlex

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import firstguess
from firstguess.cli import main
from firstguess.config.cycle import CycleSettings
from firstguess.config.loading import load_settings
from firstguess.config.training import TrainSettings
from firstguess.core.bundle import read_bundle
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess, Restart
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling.cycle import run_cycle
from firstguess.cycling.system import build_system
from firstguess.demo.stations import Stations
from firstguess.forecast.persistence import Persistence
from firstguess.latent.codec import WEIGHTS
from firstguess.latent.ld_ensf import Latent, load_ld_ensf
from firstguess.training import plan
from firstguess.training.networks import every_channel, lattice
from firstguess.training.run import train
from firstguess_obsproc.fields import Fields, read_fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.thermo import GRAVITY
from support import latent
from support.latent import observe, stations
from support.waves import CHANNELS, GRID, START, STEP, waves

FIRST = 200  # the step of the waves at the first analysis


def cli(*words):
    return CliRunner().invoke(main, [str(word) for word in words])


def name(cycle):
    return f"{START + cycle * STEP:%Y%m%d%H}"


def write_reports(path, cycles, points):
    lines = ["time,station,lat,lon,pressure,variable,value,error"]
    for cycle in cycles:
        for point in points.tolist():
            row, column = divmod(point, GRID.lon.size)
            z, u, v = waves(FIRST + cycle)[:, row, column]
            place = f"{name(cycle)},S{point},{GRID.lat[row]},{GRID.lon[column]},50000"
            lines += [f"{place},gh,{z / GRAVITY},3", f"{place},u,{u},0.3", f"{place},v,{v},0.3"]
    path.write_text("\n".join(lines))
    return path


def run(folder, method, learned, last, *extra, out="out", points=(3, 8)):
    if not (folder / "obs.csv").exists():
        write_reports(folder / "obs.csv", range(5), lattice(GRID, *points))
        write_grib(folder / "guess.grib2", Fields(waves(FIRST + 3), GRID, CHANNELS, START))
    keys = ["grid=15", "channels=[z500,u500,v500]", "ensemble.members=12", "report=false"]
    key = "analysis.decoder" if learned == "decoder" else "latent.weights"
    keys += [f"{key}={latent.weights(learned)}", "latent.iterations=40"]
    return cli(
        *("run", "--obs", folder / "obs.csv", "--cold-start", folder / "guess.grib2"),
        *("--model", "persistence", "--method", method, "--out", folder / out, "--end", name(last)),
        *(word for key in keys for word in ("--set", key)),
        *extra,
    )


def error(folder, cycle, kind="analysis"):
    values = read_fields(folder / name(cycle) / f"{kind}.grib2", CHANNELS, GRID).values
    return np.abs(values - waves(FIRST + cycle))[0].mean()


@pytest.mark.parametrize(
    ("method", "learned"),
    [
        ("latent-letkf", "states"),
        ("vae-3dvar", "errors"),
        ("latent-3dvar", "decoder"),
        ("ld-ensf", "ldnet"),
    ],
)
def test_a_restarted_run_repeats_an_unbroken_one(tmp_path, method, learned):
    for last, out in ((4, "whole"), (1, "out"), (4, "out")):
        result = run(tmp_path, method, learned, last, out=out)
        assert result.exit_code == 0, result.output
    whole, pieces = (tmp_path / out / name(4) / "analysis.grib2" for out in ("whole", "out"))
    assert whole.read_bytes() == pieces.read_bytes()
    assert error(tmp_path / "out", 4) < 0.7 * error(tmp_path / "out", 0, "background")


def test_ld_ensf_names_a_network_that_it_was_not_trained_on(tmp_path):
    result = run(tmp_path, "ld-ensf", "ldnet", 1, points=(4, 6))
    assert result.exit_code == 2
    assert "reports cover 0% of the 72 values" in result.output
    assert "firstguess train train-ldnet --set stations=" in result.output

    write_reports(tmp_path / "obs.csv", range(2), lattice(GRID, 3, 8)[4:])
    assert run(tmp_path, "ld-ensf", "ldnet", 1).exit_code == 0
    record = json.loads((tmp_path / "out" / name(1) / "cycle.json").read_text())
    assert any("of the 72 values" in warning for warning in record["warnings"])


def test_an_ldnet_learns_the_scattered_stations_of_a_file(tmp_path):
    points = torch.tensor([40, 77, 150, 163, 250])
    keys = {"lattice": None, "stations": [write_reports(tmp_path / "obs.csv", [0], points)]}
    keys |= {"stages": [{"updates": 1}] * 2, "out": tmp_path / "ld.safetensors"}
    train(TrainSettings(**latent.LDNET | keys, archive=[latent.archive()]))
    bundle = read_bundle(tmp_path / "ld.safetensors", "ldnet")
    assert bundle.tensors["network"].tolist() == [k * 312 + p for k in range(3) for p in points]


def test_an_ld_ensf_run_is_reconstructed_between_its_points_and_its_times(tmp_path):
    assert run(tmp_path, "ld-ensf", "ldnet", 1).exit_code == 0
    cycle, fine = tmp_path / "out" / name(1), Grid.regular(7.5)

    def z500(time):
        values = firstguess.reconstruct(cycle, START + time * STEP, fine.lat[:, None], fine.lon)
        return values.sel(channel="z500").mean("member").values.reshape(fine.shape)

    analysis = read_fields(cycle / "analysis.grib2", CHANNELS, GRID).values[0]
    np.testing.assert_allclose(z500(1)[2:-2:2, ::2], analysis[1:-1], atol=1)  # not the poles
    # The waves are smooth and drift evenly, so each value between is near its neighbours' mean.
    now, between, then = z500(1), z500(1.5), z500(2)
    assert np.std(now[:, 1:-1:2] - (now[:, :-2:2] + now[:, 2::2]) / 2) < 0.15 * now.std()
    assert np.std(between - (now + then) / 2) < 0.3 * np.std(then - now)
    assert np.std(then - now) > 0.2 * now.std()
    with pytest.raises(firstguess.InputError, match="reaches from"):
        firstguess.reconstruct(cycle, name(3), 0, 0)


def test_ld_ensfs_spread_includes_the_error_of_its_network():
    settings = CycleSettings(latent={"weights": latent.weights("ldnet")})
    analysis = load_ld_ensf(settings, GRID, CHANNELS)
    network, errors = analysis.network, []
    for start in range(100, 120):  # Identical members at the true parameters have no other error.
        first, truth = latent.weather(start, start + 2).select(network.channels).values.split(1)
        joint = network.dynamics.run(network.parameters_of(first.flatten(2)), 3)[:, -1]
        errors.append(analysis.decode(joint) - truth)
    members = analysis.ensemble(Latent(joint.expand(200, -1), step=2), 0)
    error, spread, shift = (
        (x / network.deviation[:, None, None]).square().mean().sqrt()
        for x in (torch.cat(errors), members.std(0), members.mean(0) - analysis.decode(joint))
    )
    assert 0.7 < spread / error < 1.4
    assert shift < 0.01 * spread


def test_ld_ensf_forgets_other_weights_and_passes_a_background_through_a_gap():
    analysis = load_ld_ensf(
        CycleSettings(latent={"weights": latent.weights("ldnet")}), GRID, CHANNELS
    )
    places = every_channel(lattice(GRID, 3, 8), GRID, CHANNELS)
    network, background = stations(places, torch.ones(3)), latent.weather(*range(100, 106))
    observed = observe(network, latent.weather(FIRST).values)

    def after(memory, observed=observed):
        return analysis.after(Restart((background,), memory=memory), background, observed, 0)

    first = after({})
    assert after(first.memory).memory["ld-ensf/step"] == 1
    foreign = first.memory | {"ld-ensf/weights": torch.ones(1)}
    assert torch.equal(after(foreign).ensemble.values, first.ensemble.values)
    thin = after(first.memory, observe(stations(places[:5], torch.ones(3)), background.values))
    assert torch.equal(thin.ensemble.values, background.values)
    assert "so the analysis is the background" in thin.warnings[0]
    assert after(thin.memory).memory["ld-ensf/step"] == 0


@pytest.mark.parametrize(("keys", "deaths"), [(latent.AUTOENCODER, 1), (latent.LDNET, 3)])
def test_a_resumed_training_equals_an_unbroken_one(tmp_path, monkeypatch, keys, deaths):
    keys = keys | {"stages": [{"updates": 4}] * len(keys["stages"]), "checkpoint_every": 2}
    whole, pieces = (
        TrainSettings(**keys, archive=[latent.archive()], out=tmp_path / out) for out in "ab"
    )
    train(whole)
    write = plan.write_bundle

    def write_and_die(path, bundle):
        write(path, bundle)
        raise KeyboardInterrupt

    for _ in range(deaths):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(plan, "write_bundle", write_and_die)
            train(pieces)
    train(pieces)
    first, second = (read_bundle(s.out, keys["kind"]).tensors for s in (whole, pieces))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("preset", "key", "message"),
    [
        ("train-ldnet", "seed=1", "either stations or lattice"),
        ("train-ldnet", "lattice=[40,4]", "finer than"),
        ("train-autoencoder", "autoencoder.lead_hours=4", "multiple of 6"),
        ("train-autoencoder", "autoencoder.latents=[64]", "more than the width"),
        ("train-autoencoder", "autoencoder.latents=[8,0]", "no latents"),
        ("train-autoencoder", "network.width=8", "no effect on the kind autoencoder"),
    ],
)
def test_a_mistake_is_named_before_any_training(tmp_path, preset, key, message):
    out = tmp_path / "latent.safetensors"
    result = cli("train", preset, "--archive", latent.archive(), "--set", key, "--out", out)
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.output


@pytest.mark.parametrize(
    ("method", "fault", "score"),
    [
        ("latent-ensf", "not a 13 x 24 grid", "decoded state"),
        ("latent-3dvar", "other channels", "likelihood"),
    ],
)
def test_other_states_are_refused_with_a_command_that_trains_their_weights(
    tmp_path, monkeypatch, method, fault, score
):
    monkeypatch.chdir(tmp_path)
    words = ["run", "--obs", write_reports(tmp_path / "obs.csv", [0], lattice(GRID, 3, 8))]
    words += ["--model", "persistence", "--method", method, "--end", name(0)]
    words += ["--set", "grid=15", "--set", "channels=[z500,u500,v500]", "--set", "report=false"]
    refusal = cli(*words)
    assert refusal.exit_code == 2
    assert fault in refusal.output
    _, command, advice = refusal.output.split("`")
    command = shlex.split(command.replace("ARCHIVE", str(latent.archive())))[1:]
    trained = cli(*command, "--set", "stages=[{updates: 2}]")
    assert score in trained.output
    result = cli(*words, *advice.split()[-2:], "--set", "latent.iterations=4")
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("method", ["latent-ensf", "vae-3dvar"])
def test_the_bundled_weights_analyse_a_cold_start(method):
    keys = {"ensemble": {"members": 6}, "latent": {"iterations": 24, "weights": WEIGHTS}}
    system = build_system(CycleSettings(model="persistence", method=method, **keys))
    assert isinstance(system.model, Persistence)
    truth, random = regrid(load_truth()[0], system.grid), np.random.default_rng(0)
    table = Stations(load_terrain(), random).observe(truth, random)
    cycle = run_cycle(system, truth.time, Guess((), cold=True), table)
    before, after = (
        (state.values - truth.values)[0, 11, :37].norm()
        for state in (cycle.background, cycle.analysis)
    )
    assert after < 0.7 * before


def test_the_bundled_weights_came_from_the_preset():
    made = read_bundle(WEIGHTS, "autoencoder").provenance["settings"]
    preset = load_settings(TrainSettings, "train-bundled-autoencoder")
    assert TrainSettings(**{"cache_gb": preset.cache_gb} | made) == preset
