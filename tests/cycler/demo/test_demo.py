import re

import numpy as np
import pyarrow.parquet as pq
from click.testing import CliRunner

from firstguess.cli import main
from firstguess.core import truth
from firstguess.core.terrain import load_terrain
from firstguess.demo.stations import Stations


def demo(out):
    return CliRunner().invoke(main, ["demo", "--out", str(out)])


def test_the_demo_closes_in_on_its_truth_and_can_be_run_again(tmp_path, monkeypatch):
    states = truth.load_truth()
    monkeypatch.setattr(truth, "load_truth", lambda: states[:2])
    first = demo(tmp_path)
    assert first.exit_code == 0, first.output
    assert "simulated" in first.stdout.splitlines()[0]
    assert "weather is simulated" in (tmp_path / "report.html").read_text()
    errors = np.array(re.findall(r"([\d.]+) > ([\d.]+)", first.stdout), float).reshape(2, 5, 2)
    assert (errors[1, :, 1] < 0.8 * errors[0, :, 0]).all()
    feedback = pq.read_table(sorted(tmp_path.glob("*/feedback.parquet"))[-1]).to_pandas()
    assert set(feedback.report_type[feedback.fate == "used"]) >= {120, 131, 180, 181, 220, 231}
    used = feedback[feedback.fate == "used"]
    assert (used.variable == "bending_angle").sum() > 4000
    assert (used.report_type == 245).sum() > 2000  # Those from 400 to 800 hPa are screened out.
    assert (used.variable == "brightness_temperature").sum() > 3000
    assert "bending angle" in (tmp_path / "report.html").read_text().lower()

    monkeypatch.setattr(truth, "load_truth", lambda: states[:1])
    again = demo(tmp_path)
    assert again.exit_code == 0, again.output
    assert again.stdout.splitlines()[:6] == first.stdout.splitlines()[:6]


def test_the_demo_leaves_other_people_s_folders_alone(tmp_path):
    (tmp_path / "1989010106").mkdir()
    result = demo(tmp_path)
    assert (result.exit_code, len(list(tmp_path.iterdir()))) == (2, 1)
    assert "not a demo's" in result.output


def test_the_terrain_is_the_right_way_up_and_stations_crowd_the_north():
    terrain = load_terrain()
    row, column = np.unravel_index(terrain.height.argmax(), terrain.grid.shape)
    assert 28 < terrain.grid.lat[row] < 38 and 75 < terrain.grid.lon[column] < 100  # Tibet
    random = np.random.default_rng(0)
    lat = Stations(terrain, random).observe(truth.load_truth()[0], random).lat
    assert (lat > 20).sum() > 4 * (lat < -20).sum() > 0
