"""Every method gives the CPU's analysis on another device, so no tensor was left on the host."""

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import firstguess
from firstguess.config.cycle import CycleSettings
from firstguess.config.training import TrainSettings
from firstguess.core.regrid import regrid
from firstguess.core.restart import Guess
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling import system
from firstguess.cycling.cycle import run_cycle
from firstguess.demo.satellites import occultations, winds
from firstguess.demo.stations import Stations
from firstguess.forecast.climatology import climatology
from firstguess.training.networks import lattice
from firstguess.training.run import train
from firstguess_kernels.backend import use
from firstguess_obsproc.channels import DEFAULT_CHANNELS
from firstguess_obsproc.fields import Fields, open_archive, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Observations, Variable
from firstguess_obsproc.thermo import GRAVITY, standard_pressure
from support import heating, latent
from support.runs import write_csv
from support.second_device import DEVICE, MisplacedError, any_device, counting, second_device
from support.waves import CHANNELS, GRID, START, STEP, waves


def test_the_device_is_as_strict_as_a_gpu():
    with second_device() as device:
        there, here = torch.tensor([1.0, 2.0], device=device), torch.ones(2)
        assert (there * torch.tensor(2) + here.to(device))[torch.tensor([1])].tolist() == [5]
        for mistake in (lambda: there + here, lambda: here[there > 1], lambda: here.add_(there)):
            with pytest.raises(MisplacedError):
                mistake()
        with pytest.raises((TypeError, RuntimeError)):
            there.numpy()


def test_the_device_counts_what_a_gpu_would_wait_for():
    with second_device() as device, counting() as traffic:
        there = torch.arange(4.0).to(device) * 2 + torch.ones(4, device=device)  # up
        there[[0, 1]].cpu()  # the index up, and the result down
        there.copy_(torch.ones(4))  # up
        float(there.sum()), there.tolist(), there[there > 0]
    assert (traffic.transfers.total(), traffic.scalar_reads.total()) == (4, 3)


def assert_the_same_on_both(folder, monkeypatch, within=0.01, **keys):
    """For two cycles, so that the second starts from a restart and runs the model."""
    monkeypatch.setattr(system, "_check_device", lambda name: None)
    keys |= {"start": START, "end": START + STEP, "report": False, "analysis": {"iterations": 3}}
    with use("reference"):
        *_, on_host = firstguess.run(**keys, out=folder / "host")
    with any_device() as device:
        *_, on_device = firstguess.run(**keys, out=folder / "device", device=device)

    def read(cycle, kind):
        archive = open_archive(cycle / f"{kind}.grib2")
        return archive.read(None, archive.stored_at(START + STEP)).values

    expected = read(on_host, "analysis")
    increment, error = (
        np.linalg.norm(values - expected, axis=(1, 2))
        for values in (read(on_host, "background"), read(on_device, "analysis"))
    )
    assert increment.any() and (error <= within * increment).all()


@pytest.mark.parametrize(("method", "ensemble"), [("ensf", {}), ("letkf", {"grid": 30})])
def test_the_hybrid_methods_with_every_kind_of_report(tmp_path, monkeypatch, method, ensemble):
    random = np.random.default_rng(0)
    stations = Stations(load_terrain(), random)
    for n in range(2):
        truth = climatology(START + n * STEP, Grid.regular(15), DEFAULT_CHANNELS)
        table = stations.observe(truth, random)
        kinds = 2 * table.variable + table.surface
        parts = [table[kinds == kind][np.arange(4)] for kind in np.unique(kinds)]
        land = table[np.flatnonzero(table.report_type == 181)[:8]]
        air = table[np.flatnonzero(table.pressure == 85_000)[:8]]
        for rows, variable, value, error in (
            (land, Variable.PS, standard_pressure(land.elevation), 1000),
            (air, Variable.Q, np.full(8, 0.004), 0.004),
        ):
            columns = {name: getattr(rows, name) for name in ("time", "lat", "lon", "surface")}
            columns |= {"elevation": rows.elevation, "pressure": rows.pressure}
            parts += [Observations.of(**columns, variable=variable, value=value, error=error)]
        parts += [see(truth, load_terrain(), 5, random) for see in (occultations, winds)]
        pq.write_table(Observations.concatenate(parts).to_arrow(), tmp_path / f"{n}.parquet")
    keys = {"obs": tmp_path / "*.parquet", "grid": 15, "ensemble": ensemble | {"members": 4}}
    assert_the_same_on_both(tmp_path, monkeypatch, method=method, **keys)
    feedback = pq.read_table(tmp_path / f"device/{START + STEP:%Y%m%d%H}/feedback.parquet")
    used = feedback.to_pandas().query("fate == 'used'")
    assert {"bending_angle", "ps", "t", "u", "q"} <= set(used.variable)


def test_a_warm_cycle_seldom_waits_for_the_device(monkeypatch):
    monkeypatch.setattr(system, "_check_device", lambda name: None)
    stations, (guess, *truths) = (
        Stations(load_terrain(), np.random.default_rng(0)),
        load_truth()[:4],
    )
    with second_device() as device:
        default = system.build_system(CycleSettings(grid=7.5, device=device))
        previous = Guess((regrid(guess, default.grid),), cold=True)
        for truth in truths:
            table = stations.observe(truth, np.random.default_rng(1))
            with counting(compiled=True) as traffic:
                previous = run_cycle(default, truth.time, previous, table).restart
    assert previous.ensemble[-1].values.device.type == DEVICE
    assert traffic.transfers.total() <= 100, traffic.transfers
    assert traffic.scalar_reads.total() <= 30, traffic.scalar_reads
    assert traffic.launches.total() <= 800


def test_carried_channels_and_members_by_regression(tmp_path, monkeypatch):
    keys = {"model": heating.NAME, "cold_start": heating.write_guess(tmp_path / "guess")}
    keys |= {"obs": write_csv(tmp_path / "obs.csv", [START, START + STEP]), "forecast_hours": [6]}
    assert_the_same_on_both(tmp_path, monkeypatch, **keys, ensemble={"members": 4})


def test_4d_var(tmp_path, monkeypatch):
    keys = {"obs": write_csv(tmp_path / "obs.csv", [START, START + STEP]), "grid": 30}
    keys |= {"ensemble": {"members": 4}, "window": {"loops": 1, "iterations": 2}}
    assert_the_same_on_both(tmp_path, monkeypatch, method="latent-4dvar", **keys)


@pytest.fixture(scope="module")
def waves_folder(tmp_path_factory):
    """Reports and a guess of the waves, and networks that have barely begun to learn them."""
    folder = tmp_path_factory.mktemp("waves")
    lines = ["time,lat,lon,pressure,variable,value,error"]
    for n in range(2):
        for row, column in (divmod(p, GRID.lon.size) for p in lattice(GRID, 3, 8).tolist()):
            z, u, v = waves(200 + n)[:, row, column]
            place = f"{START + n * STEP:%Y%m%d%H},{GRID.lat[row]},{GRID.lon[column]},50000"
            lines += [f"{place},gh,{z / GRAVITY},3", f"{place},u,{u},0.3", f"{place},v,{v},0.3"]
    (folder / "obs.csv").write_text("\n".join(lines))
    write_grib(folder / "guess", Fields(waves(201), GRID, CHANNELS, START))
    model = {"network": {"width": 8, "depth": 1}, "stages": [{}]}
    for name, keys in ("model", model), ("coder", latent.AUTOENCODER), ("ldnet", latent.LDNET):
        keys = keys | {"stages": [{"updates": 2}] * len(keys["stages"])}
        train(TrainSettings(**keys, archive=[latent.archive()], out=folder / name))
    return folder


@pytest.mark.parametrize(
    "method", ["latent-ensf", "latent-enkf", "latent-letkf", "vae-3dvar", "ld-ensf"]
)
def test_the_latent_methods(tmp_path, monkeypatch, waves_folder, method):
    weights = waves_folder / ("ldnet" if method == "ld-ensf" else "coder")
    keys = {"obs": waves_folder / "obs.csv", "cold_start": waves_folder / "guess"}
    keys |= {"weights": waves_folder / "model", "ensemble": {"members": 4}}
    keys |= {"latent": {"weights": weights, "iterations": 4}}
    assert_the_same_on_both(tmp_path, monkeypatch, method=method, **keys)
