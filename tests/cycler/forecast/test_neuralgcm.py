"""NeuralGCM. The tests with the authors' small checkpoint need the extra, and skip without it."""

import pickle
import subprocess
import sys
import zlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.signal.windows import chebwin

from firstguess.core import health
from firstguess.core.state import State
from firstguess.forecast.carried import completed, maps_of
from firstguess.forecast.neuralgcm import NAMES, boundaries
from firstguess.forecast.neuralgcm.checkpoint import read_checkpoint
from firstguess.forecast.registry import load_model
from firstguess_obsproc.channels import DEFAULT_CHANNELS, LEVELS, Channel, parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import open_archive, read_fields
from firstguess_obsproc.fields.surface import read_surface
from firstguess_obsproc.thermo import GRAVITY

ERA5 = "deep/era5_tl31_19590102T00.nc"


def as_state(fields):
    return State(torch.from_numpy(fields.values)[None], fields.grid, fields.channels, fields.time)


def rms(field, grid):
    return float(np.sqrt(np.mean(np.square(np.asarray(field)) * grid.row_weights[:, None])))


def checkpoint(config="Model.size = 3\nOrography.data_path = None", weight=None):
    axes = {"level": [500, 850], "latitude": [-45.0, 45.0], "longitude": [0.0, 120.0, 240.0]}
    maps = dict.fromkeys(["geopotential_at_surface", "land_sea_mask"], [[0.0, 1.0]] * 3)
    dataset = {
        part: {name: {"data": data} for name, data in own.items()}
        for part, own in (("coords", axes), ("data_vars", maps))
    }
    weight = np.arange(6.0).reshape(2, 3) if weight is None else weight
    return {"model_config_str": config, "params": {"layer": {"w": weight}}, "aux_ds_dict": dataset}


@pytest.mark.parametrize("protocol", [3, 4, 5])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "i4"])
def test_arrays_are_read_as_numpy_reads_them(tmp_path, protocol, dtype):
    weight = np.arange(6).reshape(2, 3).astype(dtype).T
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(checkpoint(weight=weight), protocol))
    np.testing.assert_array_equal(
        read_checkpoint(tmp_path / "a.pkl").parameters["layer"]["w"], weight
    )


class Touching:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_checkpoint_that_is_not_only_numbers_is_refused_in_one_line(tmp_path):
    whole, path = pickle.dumps(checkpoint()), tmp_path / "a.pkl"
    cases = [
        (checkpoint(weight=Touching(tmp_path / "ran")), "asks for 'pathlib"),
        (checkpoint(weight=np.array([None])), "other than numbers"),
        (checkpoint(weight=np.array([np.nan])), "not finite"),
        (checkpoint("import this"), "by `import`"),
        (checkpoint("include 'other.gin'"), "by `include`"),
        (checkpoint("Orography.data_path = \\\n 'other.nc'"), "by `path`"),
        (checkpoint(), "lacks the levels 50, 100"),
        ({"weights": [1]}, "not NeuralGCM's"),
    ]
    cut = [(whole[:size], "cut short") for size in range(0, len(whole), 37)]
    for content, message in [*((pickle.dumps(c), m) for c, m in cases), *cut]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message) as caught:
            load_model("neuralgcm", path)
        assert str(caught.value).startswith(str(path)) and "\n" not in str(caught.value)
    assert not (tmp_path / "ran").exists()


def test_jax_is_not_imported_until_a_checkpoint_is_loaded():
    code = "import sys, firstguess.forecast.neuralgcm; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_other_levels_are_near_those_of_era5(data):
    archive = open_archive(data / ERA5)
    truth = maps_of(as_state(archive.read(None, archive.stored_at(archive.times[0]))))
    levels = sorted({channel.level for channel in truth})
    found = boundaries.other_levels({c: v for c, v in truth.items() if c.level in LEVELS}, levels)
    assert found.keys() == {c for c in truth if c.level not in LEVELS}
    bounds = {"z775": 2 * GRAVITY, "t775": 1, "u350": 2, "z20": 150 * GRAVITY, "t10": 13}
    for name, bound in bounds.items():
        channel = Channel.parse(name)
        assert rms(found[channel] - truth[channel], archive.grid) < bound


def test_the_usual_sea_is_near_that_of_era5(data):
    fields = read_fields(data / ERA5, boundaries.SEA)
    sea = xr.load_dataset(data / ERA5).sea_surface_temperature.notnull().values.T[::-1]
    found = boundaries.usual_sea(fields.time, fields.grid, torch.zeros(()))
    sst, ice = (found[channel].numpy() for channel in boundaries.SEA)
    assert rms(sea * (sst - fields.values[0]), fields.grid) < 3
    errors = [rms(sea * (own - fields.values[1]), fields.grid) for own in (ice, 0)]
    assert errors[0] < 0.8 * errors[1]  # Air tells little of summer's ice, but it beats none.


def test_the_surface_is_near_that_of_gfs(data):
    path = data / "grib/gfs.t12z.pgrbf120.2p5deg.grib2"
    channels = tuple(c for c in DEFAULT_CHANNELS if c.variable != "q" or c.level == 1000)
    truth, ground = maps_of(as_state(read_fields(path, channels))), read_surface(path)
    found = boundaries.diagnosed_surface(truth, *map(torch.tensor, (ground.orography, ground.land)))
    for channel, bound in zip(boundaries.SURFACE, (1.2, 1.2, 2.5, 60), strict=True):
        assert rms(found[channel] - truth[channel], ground.grid) < bound


@pytest.fixture(scope="module")
def published():
    if (package := find_spec("neuralgcm")) is None:
        pytest.skip("the neuralgcm extra is not installed")
    return Path(package.origin).parent / "data" / "tl63_stochastic_mini.pkl"


@pytest.mark.filterwarnings("ignore:This window is not suitable")
def test_the_first_step_is_the_librarys_own_after_a_dolph_filter(published):
    import jax
    import neuralgcm

    class Mended(pickle.Unpickler):
        """The library's way to load it, less an entry that JAX no longer knows."""

        def find_class(self, module, name):
            found = super().find_class(module, name)
            return (lambda *parts: found(*parts[:3], {})) if module.startswith("jax") else found

    model = load_model("neuralgcm", published)
    with published.open("rb") as file:
        theirs = neuralgcm.PressureLevelModel.from_checkpoint(Mended(file).load())
    start = neuralgcm.demo.load_data(theirs.data_coords).isel(time=0)
    start["sea_ice_cover"] = start.sea_ice_cover.fillna(0)
    start["sea_surface_temperature"] = start.sea_surface_temperature.fillna(285)
    inputs, sea = theirs.data_from_xarray(start)
    seed = zlib.crc32(np.float32(inputs["temperature"]).tobytes()) >> 1
    hours = [theirs.encode(inputs, sea, jax.random.key(seed))]
    for _ in range(6):
        hours.append(theirs.advance(hours[-1], sea))
    weights = chebwin(7, 22.6)  # Its stop band begins at a period of six steps.
    weights = (weights / weights.sum()).tolist()
    mean = jax.tree.map(
        lambda *parts: sum(w * x for w, x in zip(weights, parts, strict=True)),
        *(hour.state for hour in hours),
    )
    encoded = replace(hours[-1], state=mean)
    for _ in range(3):
        encoded = theirs.advance(encoded, sea)
    end = theirs.data_to_xarray(theirs.decode(encoded, sea), times=None)

    def field(dataset, channel):
        array = dataset[NAMES[channel.variable]].sortby("latitude", ascending=False)
        array = array.sel(level=channel.level) if channel.level else array
        return array.transpose("latitude", "longitude").values.astype(np.float32)

    read = tuple(c for c in model.channels if c not in boundaries.SURFACE)
    values = np.stack([field(start, c) for c in read] + 4 * [np.zeros(model.grid.shape, "f")])
    time = datetime(1959, 1, 2, tzinfo=UTC)
    state = State(torch.tensor(values)[None], model.grid, read + boundaries.SURFACE, time)
    forecast = model([completed(model, state)])
    assert forecast.time == time + timedelta(hours=6)
    health.check(forecast.select(read), "forecast")
    ours = maps_of(forecast)
    for channel in parse_channels(["z500", "t850", "u250", "v20", "q700", "t775", "clwc850"]):
        expected = field(end, channel).clip(0 if channel.variable in ("q", "clwc") else None)
        change = rms(expected - field(start, channel), model.grid)
        assert rms(ours[channel].numpy() - expected, model.grid) < 0.01 * change, channel


def test_parameters_that_do_not_fit_are_refused_at_the_start(published, tmp_path):
    content = read_checkpoint(published).as_published()
    content["params"] = {"layer": {"w": np.zeros(3)}}
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(content))
    with pytest.raises(InputError, match="NeuralGCM cannot build it"):
        load_model("neuralgcm", tmp_path / "a.pkl")
