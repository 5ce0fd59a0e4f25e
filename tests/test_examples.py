"""Each paper's example runs, draws, and improves on its first guess."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("name", ["ensf", "latent_ensf", "ld_ensf", "vae_3dvar"])
def test_the_example_assimilates_and_draws(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script = EXAMPLES / f"{name}.py"
    plt.switch_backend("agg")
    with torch.random.fork_rng(devices=[]):
        runpy.run_path(str(script))
    plt.close("all")
    errors = re.findall(r"(\d+\.\d+) .* (\d+\.\d+)", capsys.readouterr().out)
    assert errors and all(float(after) < float(before) / 3 for before, after in errors)
    assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert len(script.read_text().splitlines()) < 30
