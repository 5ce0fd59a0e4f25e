"""The papers' experiments at their quick size. benchmarks/latent_twins.py has the full scores."""

import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

from firstguess.cli import main
from firstguess.twin import cases, flows, trained
from support.progress import watching
from support.waves import write_archive


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return str(tmp_path_factory.mktemp("cache"))


def twin(*words):
    return CliRunner().invoke(main, ["twin", *map(str, words)])


def score(*words):
    result = twin(*words, "--quick", "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("name", ["tsunami", "kolmogorov", "sphere"])
def test_ld_ensf_finds_the_state_and_the_parameters(name, cache):
    free, result = score(name, "--method", "none"), score(name, "--cache", cache)
    assert result["method"] == "ld-ensf"
    assert result["rmse"] < 0.7 * free["rmse"]
    assert result["parameter_error"] < 0.7 * result["first_parameter_error"]
    assert free["parameter_error"] == pytest.approx(result["first_parameter_error"], rel=1e-4)


@pytest.mark.parametrize("method", sorted(set(flows.METHODS) - {"none", "ld-ensf"}))
def test_every_method_improves_on_no_assimilation(method, cache):
    free = score("tsunami", "--method", "none", "--truths", 1)
    result = score("tsunami", "--method", method, "--truths", 1, "--cache", cache)
    assert result["rmse"] < free["rmse"]


def test_weights_are_trained_once_for_each_network(cache, monkeypatch):
    first = score("tsunami", "--cache", cache)
    with watching() as display:
        scattered = score("tsunami", "--cache", cache, "--scattered")
    assert (display.last["training updates"], display.last["truths"]) == ("120 of 120", "2 of 2")
    monkeypatch.delattr(trained, "train_ldnet")
    assert score("tsunami", "--cache", cache)["rmse"] == first["rmse"] != scattered["rmse"]
    assert scattered["rmse"] < 0.7 * score("tsunami", "--method", "none")["rmse"]


@pytest.mark.parametrize("name", cases.CASES)
def test_the_papers_sizes_make_valid_networks(name, monkeypatch):
    case, built = cases.CASES[name]["paper"], []

    def stop(cache, name, data, settings, train):
        built.append(settings)
        raise StopIteration

    monkeypatch.setattr(trained, "cached", stop)
    for build in (trained.trained_ldnet, trained.trained_autoencoder):
        with pytest.raises(StopIteration):
            build(case, flows.lattice(case.solver.grid, *case.lattice), None)
    sizes = {"tsunami": (150, 10), "kolmogorov": (150, 9), "sphere": (512, 50)}
    assert (case.solver.grid.lon.size, built[0].ldnet.latent) == sizes[name]


@pytest.mark.parametrize("method", ["ld-ensf", "latent-ensf-published"])
def test_the_papers_networks_learn_and_assimilate(method, cache, monkeypatch):
    quick = cases.CASES["tsunami"]["quick"]
    shape = {"rows": 30, "latents": (0, 0, 4), "width": 16}
    small = replace(
        quick, papers=True, autoencoder=shape, ldnet=quick.ldnet | {"width": 48, "depth": 4}
    )
    monkeypatch.setitem(cases.CASES["tsunami"], "quick", replace(small, updates=(200,) * 3))
    words = ("tsunami", "--method", method, "--cache", cache, "--updates")
    assert score(*words, 150)["rmse"] < 0.7 * score(*words, 1)["rmse"]


def test_an_archive_is_analysed_in_its_last_month(tmp_path, cache):
    archive = write_archive(tmp_path / "waves.nc", range(80, 145))  # 21 January to 6 February
    free, result, published, plain, cycled = (
        score("era5", "--archive", archive, "--cache", cache, "--method", method)
        for method in ("none", "latent-ensf", "latent-ensf-published", "oi", "oi-cycled")
    )
    assert (result["channel"], result["cycles"], len(result["daily_rmse"])) == ("z500", 5, 5)
    assert result["rmse"] < 0.6 * min(free["rmse"], result["climatology_rmse"])
    assert cycled["rmse"] != plain["rmse"] < 0.6 * plain["climatology_rmse"]
    assert max(result["rmse"], cycled["rmse"]) < published["rmse"] < free["rmse"]


def test_one_observation_is_drawn_and_follows_the_formulas(tmp_path):
    result = score("single-obs", "--method", "letkf", "--out", tmp_path / "maps.png")
    assert result["rmse"] < 0.1
    middle, tropics = result["sites"].values()
    assert middle["increment"] > tropics["increment"] > 0
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("tsunami --method ld-enfs", "did you mean ld-ensf"),
        ("tsunami --dimension 10", "no use for --dimension"),
        ("tsunami --truths 41", "40 held-out runs"),
        ("sphere --quick --paper", "either --quick or --paper"),
        ("era5", "give --archive"),
        ("lorenz96 --scattered", "no use for --scattered"),
    ],
)
def test_a_mistake_is_refused_at_once(words, message):
    result = twin(*words.split())
    assert result.exit_code == 2
    assert message in result.output
