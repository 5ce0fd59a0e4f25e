"""What is public must go on working: names, flags, keys and stored formats."""

import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import firstguess
from firstguess.cli.run import command
from firstguess.store.reading import list_cycles
from support.runs import cli, climate, cycle_time, made, names, write_csv

ROOT = Path(__file__).parents[3]

PUBLIC = {
    "Channel",
    "Grid",
    "InputError",
    "Instrument",
    "Model",
    "ObsType",
    "Observable",
    "RunError",
    "RunSource",
    "State",
    "Taper",
    "analyse",
    "open_run",
    "reconstruct",
    "run",
    "train_autoencoder",
    "train_ldnet",
    "update",
}


def test_the_public_names():
    assert set(firstguess.__all__) == PUBLIC
    assert not PUBLIC & {module.name for module in pkgutil.iter_modules(firstguess.__path__)}
    manual = "".join(
        (ROOT / "docs" / f"{page}.md").read_text()
        for page in ("results", "experiments", "observations")
    )
    for name in PUBLIC:
        assert getattr(firstguess, name).__name__ == name
        assert re.search(rf"`{name}\b", manual), f"{name} is not in the manual"
    assert firstguess.__version__ in cli("--version").stdout
    with pytest.raises(AttributeError):
        firstguess.nothing  # noqa: B018


def test_the_flags_of_run():
    flags = "obs start end first-guess cold-start method model withhold seed set out redo-from"
    flags += " columns"
    assert {f"--{flag}" for flag in flags.split()} <= {option.opts[0] for option in command.params}


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from firstguess.cli import main; main(['--help'], standalone_mode=False);"
        "sys.exit(', '.join({'numpy', 'torch', 'pydantic'} & sys.modules.keys()) or None)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert all(name in result.stdout for name in ("run", "serve", "status"))


def test_a_run_directory_of_format_1_opens_and_goes_on(tmp_path, caplog):
    """The fixture, two cycles of simulated temperatures, must never be made again."""
    out = shutil.copytree(ROOT / "tests" / "fixtures" / "run-format-1", tmp_path / "out")
    assert "12 used" in cli("status", out).stdout
    members = list_cycles(out)[-1].restart().ensemble[-1]
    stored = firstguess.open_run(out).t2m[-1]
    np.testing.assert_allclose(members.mean().values[0, 0], stored, atol=0.01)
    np.testing.assert_allclose(stored.mean("lon"), climate(stored.lat), atol=3)

    firstguess.run(
        model="persistence",
        grid=30,
        channels=["t2m"],
        ensemble={"members": 4},
        analysis={"iterations": 3},
        obs=write_csv(tmp_path / "reports.csv", [cycle_time(2)]),
        end=cycle_time(2),
        out=out,
        report=False,
    )
    assert made(out) == names(0, 1, 2)
    assert caplog.text.count("begun by an earlier release") == 1
    np.testing.assert_allclose(firstguess.open_run(out, "background").t2m[-1], stored, atol=0.5)
