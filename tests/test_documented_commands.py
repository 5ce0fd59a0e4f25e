"""Every `firstguess` command in the manual runs as it is written, on small simulated files."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from firstguess.cli import main
from firstguess.core.terrain import load_terrain
from firstguess.core.truth import load_truth
from firstguess.cycling.methods import METHODS
from firstguess.demo.case import write_case
from firstguess.demo.stations import Stations
from firstguess.forecast.climatology import climatology
from firstguess_obsproc.channels import DEFAULT_CHANNELS
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.writers.prepbufr import write_prepbufr
from support import waves

ROOT = Path(__file__).parents[1]
START, SURFACE = datetime(2025, 1, 1, tzinfo=UTC), datetime(2018, 11, 20, 12, tzinfo=UTC)
# Downloads have tests of their own against a local server. So has learning from a run, which needs
# a long one, and so have reanalyses and real satellite files. The bundled networks take an hour.
ELSEWHERE = re.compile(
    r"firstguess ((run|serve|check) gdas|train train-bundled|obs bfrPrf|reanalyse|.*--streams"
    r"|.*(tuned\.safet|errors\.safet|--from-run))"
)
SMALL = {
    "run": ["grid=30", "ensemble.members=3", "analysis.iterations=2", "latent.iterations=2"],
    "train": ["stages=[{updates: 2}]"],
}
PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# The tutorial's steps build on each other, so they have their own test.
TUTORIAL, PAGES[ROOT / "docs/tutorial.md"] = PAGES[ROOT / "docs/tutorial.md"].split("## 6.")


def commands(pages=None):
    text = "\n".join(pages or PAGES.values())
    blocks = re.findall(r"```\w*\n(.*?)```", text, re.DOTALL)
    lines = re.findall(
        r"^(?:\$ )?(firstguess .*)", "".join(blocks).replace("\\\n", ""), re.MULTILINE
    )
    found = (shlex.join(shlex.split(line, comments=True)) for line in lines)
    return [line for line in dict.fromkeys(found) if not ELSEWHERE.match(line)]


def invoke(line):
    """At a small size, unless the line itself sets one."""
    words = shlex.split(line)[1:]
    keys = [key for key in SMALL.get(words[0], []) if key.partition("=")[0] + "=" not in line]
    if "--method latent" in line or "weights=" in line:  # Weights fix the grid.
        keys = [key for key in keys if not key.startswith("grid=")]
    if "train-ldnet" in line:
        keys = ["stages=[{updates: 2}, {updates: 2}]"]
    words += [word for key in keys for word in ("--set", key)]
    if words[0] == "twin":
        words = [word.replace("1000000", "1000") for word in words if word != "--paper"]
        words.append("--quick")
    result = CliRunner().invoke(main, words)
    assert result.exit_code == 0, result.output
    return result.output


def write_state(path, state):
    write_grib(path, Fields(state.values[0].numpy(), state.grid, state.channels, state.time))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """What the manual's examples speak of."""
    folder, random = tmp_path_factory.mktemp("manual"), np.random.default_rng(0)
    stations, grid = Stations(load_terrain(), random), Grid.regular(30)
    guess = climatology(START, grid, DEFAULT_CHANNELS)
    for cycle in range(9):
        time = START + cycle * timedelta(hours=6)
        path = folder / f"gdas.{time:%Y%m%d}/gdas.t{time:%H}z.prepbufr.nr"
        path.parent.mkdir(exist_ok=True)
        table = stations.observe(replace(guess, time=time), random)
        write_prepbufr(path, table[np.arange(0, len(table), 100)], time)
    for name in ("gdas.t00z.prepbufr.nr", "prepqm89010106.gz"):
        shutil.copy(path, folder / name)
    write_state(folder / "gdas.t00z.pgrb2.1p00.f000", guess)
    write_state(folder / "t2m.grib", replace(guess, time=SURFACE))
    (folder / "stations.csv").write_text(
        "time,station,lat,lon,pressure,variable,value\n"
        "2018112012,ROOF,47,8,,t,276\n2018112012,KITE,47,8,50000,gh,5500\n"
    )
    (folder / "run.yaml").write_text(
        "obs: gdas.%Y%m%d/gdas.t%Hz.prepbufr.nr\nstart: 2025010100\nend: 2025010300\n"
        "cold_start: t2m.grib\n"
    )
    first = (START - waves.START) // waves.STEP
    waves.write_archive(folder / "era5.zarr", range(first - 60, first + 20))
    return folder


@pytest.fixture(scope="module")
def finished(files, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished") / "out"
    invoke(f"firstguess run {files / 'run.yaml'} --out {out}")
    return out


@pytest.mark.parametrize("line", commands())
def test_the_command_runs(line, files, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(files.parent / "cache"))
    if re.search("firstguess (report|export|forecast|status|verify|impact)|--redo-from", line):
        for name in ("out", "ensf", "letkf"):
            shutil.copytree(finished, name)
    if "verify day.grib2" in line:
        invoke(next(other for other in commands() if other.endswith("--out day.grib2")))
    if weights := re.search(r"weights=(\S+)", line):
        invoke(next(other for other in commands() if other.endswith(f"--out {weights[1]}")))
    if "analysis.decoder=" in line:  # The small archive has few channels, and so must the run.
        invoke(next(other for other in commands() if "train-decoder --archive" in other))
        line += f" --model persistence --set channels=[{','.join(map(str, waves.CHANNELS))}]"
    invoke(line)


@pytest.fixture(scope="module")
def demo_files(tmp_path_factory):
    """Only the demo's files: its run has a test of its own."""
    folder = tmp_path_factory.mktemp("tutorial")
    write_case(folder / "demo", load_truth())
    return folder


def test_the_tutorial_leads_from_files_to_a_map(demo_files, monkeypatch):
    monkeypatch.chdir(demo_files)
    page, (demo, *steps) = TUTORIAL, commands([TUTORIAL])
    assert demo == "firstguess demo --out demo"
    outputs = {line.split()[1]: invoke(line) for line in steps}
    assert outputs["obs"] in page
    assert "cycles kept   5" in outputs["status"]
    script = page.split("```python")[1].split("```")[0]
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    ours, shown = (int(re.search(r"50N 0E: (\d+) m", text)[1]) for text in (printed, page))
    assert ours == pytest.approx(shown, abs=40)  # The height varies by 800 m over the map.
    assert Path("z500.png").read_bytes().startswith(b"\x89PNG")


def recipe(page, heading):
    """The code blocks under a heading, by language."""
    section = PAGES[ROOT / "docs" / page].split(f"# {heading}\n")[1].split("\n## ")[0]
    return dict(re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL))


def test_the_recipe_for_an_instrument_runs(tmp_path):
    blocks = recipe("observations.md", "Adding an instrument")
    (tmp_path / "toy.py").write_text(blocks["python"])
    (tmp_path / "toy.csv").write_text(blocks["csv"])
    path, plug_in, program, *arguments = shlex.split(blocks["sh"])
    assert path == "PYTHONPATH=."  # which `python -m` implies
    environment = os.environ | dict([plug_in.split("=")])
    command = [sys.executable, "-m", program, *arguments]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    record = json.loads((tmp_path / "out/2018112012/cycle.json").read_text())
    assert (record["counts"]["used"], record["counts"]["unmodelled"]) == (2, 1)


def test_the_recipe_for_a_term_runs(demo_files, monkeypatch):
    monkeypatch.chdir(demo_files)
    monkeypatch.setitem(METHODS, "mine", None)  # so that the script's entry is removed afterwards
    exec(recipe("architecture.md", "A term of B")["python"], {})
    record = json.loads(Path("mine/2007123012/cycle.json").read_text())
    assert 0 < record["errors"]["other_terms"]["offsets"] != 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
