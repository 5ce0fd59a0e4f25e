"""Have other people's programs read our exports, and compare every channel with its closed form.

    python tests/consumers/check.py [FOLDER]

Each consumer is installed once, in an environment of its own under FOLDER, and borrows the rest
(torch above all) from this one. grib_ls and grib_get come from Debian's libeccodes-tools.
"""

import subprocess
import sys
import sysconfig
import tempfile
import venv
import warnings
from pathlib import Path

import cfgrib
import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from firstguess.export import export  # noqa: E402
from firstguess_obsproc.channels import parse_channels  # noqa: E402
from firstguess_obsproc.fields import write_grib  # noqa: E402
from firstguess_obsproc.grid import Grid  # noqa: E402
from support.gribs import TIME  # noqa: E402
from support.stored import EARLIER, stored_run, true_fields, truth  # noqa: E402

# The arguments of each pip call. Without --no-deps, pip would fetch CUDA libraries.
ENVIRONMENTS = {
    "ai-models": [
        "ai-models==0.7.4 earthkit-data==0.12.5",
        "--no-deps ai-models-panguweather==0.0.9 ai-models-fourcastnet==0.0.7",
        "--no-deps ai-models-fourcastnetv2==0.0.3",
    ],
    "anemoi": ["anemoi-inference==0.13.0"],
    "earth2studio": [
        "--no-deps earth2studio==1.0.0",
        "loguru obspec obstore pyproj python-dotenv tqdm",
    ],
}
RENAMED = {"10u": "u10m", "10v": "v10m", "2t": "t2m", "100u": "u100m", "100v": "v100m"}
RENAMED |= {"u10": "u10m", "v10": "v10m", "prmsl": "msl", "mslet": "msl", "pwat": "tcwv"}
TIMES = {6: EARLIER, 12: TIME}
GRID = Grid.regular(2.5)


def environment(folder, name):
    home = folder / name
    python, done = home / "bin/python", home / "installed"
    if not done.exists() or done.read_text() != str(ENVIRONMENTS[name]):
        venv.create(home, clear=True, symlinks=True)
        ours = sysconfig.get_path("purelib")
        (site,) = home.glob("lib/python*/site-packages")
        (site / "project.pth").write_text(f"import site; site.addsitedir({ours!r})\n")
        pip = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--no-warn-conflicts"]
        for arguments in ENVIRONMENTS[name]:
            subprocess.run([*pip, *arguments.split()], check=True)
        done.write_text(str(ENVIRONMENTS[name]))
    return python


def through(folder, name, scratch, *arguments):
    """Run a consumer's script, which saves `values` (field, point) with their names and places."""
    script, saved = HERE / f"with_{name.replace('-', '_')}.py", scratch / "seen.npz"
    subprocess.run([environment(folder, name), script, saved, *arguments], check=True)
    with np.load(saved) as seen:
        rows = zip(seen["names"], seen["hours"], seen["values"], strict=True)
        return [(*row, seen["lat"], seen["lon"]) for row in rows]


def through_cfgrib(path):
    for dataset in cfgrib.open_datasets(path, indexpath=""):
        dataset = dataset.isel(latitude=slice(None, None, 5), longitude=slice(None, None, 5))
        place = (
            int(dataset.valid_time.dt.hour),
            dataset.latitude.values[:, None],
            dataset.longitude.values,
        )
        for array in dataset.values():
            layers = array if "isobaricInhPa" in array.dims else [array]
            for layer in layers:
                level = int(layer.coords.get("isobaricInhPa", 0)) or ""
                yield f"{array.GRIB_shortName}{level}", place[0], layer.values, *place[1:]


def through_grib_ls(path):
    command = [
        "grib_ls",
        "-p",
        "shortName,levtype,level,validityTime",
        "-F",
        "%.9g",
        "-l",
        "45,100,1",
    ]
    listing = subprocess.run([*command, path], check=True, capture_output=True, text=True).stdout
    for row in map(str.split, listing.splitlines()):
        if len(row) == 5 and row[2].isdigit():
            name, kind, level, time, value = row
            yield name + (level if kind == "pl" else ""), int(time) // 100, float(value), 45, 100


def expected(name, hour, lat, lon, over_ice):
    """The closed form, and the relative error that packing and interpolation leave."""
    time = TIMES[hour]
    if name.startswith("gh"):
        return truth(f"z{name[2:]}", lat, lon, time) / 9.80665, 1e-4
    if name.startswith("r"):  # by Magnus' formulae
        q, t = (truth(variable + name[1:], lat, lon, time) for variable in "qt")
        ice = 611 * np.exp(22.587 * (t - 273.15) / (t + 0.71))
        water = 611 * np.exp(17.625 * (t - 273.15) / (t - 30.11))
        liquid = np.clip((t - 250.16) / 23, 0, 1) ** 2 if over_ice else 1
        saturation = ice + liquid * (water - ice)
        return q * int(name[1:]) * 1e4 / 0.622 / saturation, 1e-2
    return truth(RENAMED.get(name, name), lat, lon, time), 1e-4


def verdict(title, seen, count, *, over_ice=True):
    seen, wrong = list(seen), []
    for name, hour, values, lat, lon in seen:
        closed_form, tolerance = expected(str(name), hour, lat, lon, over_ice)
        if not np.allclose(values, closed_form, rtol=tolerance, atol=0):
            wrong.append(str(name))
    right = not wrong and len(seen) == count
    print(f"{title:48}{len(seen) - len(wrong):4} of {count:3} right", *wrong, flush=True)
    return right


def verdicts(folder, scratch):
    cycle = stored_run(scratch / "run", grid=GRID)
    write_grib(
        scratch / "fill", true_fields(parse_channels(["sp", "tcwv", "u100m", "v100m"]), GRID)
    )
    files = {"analysis.grib2": cycle / "analysis.grib2"}
    for target, options in {
        "ai-models": {"fill": [scratch / "fill"]},
        "wps": {"fill": [scratch / "fill"]},
        "anemoi": {"grid": "O96"},
    }.items():
        export(cycle, target, files.setdefault(target, scratch / f"{target}.grib"), **options)

    for name, count in ("analysis.grib2", 69), ("ai-models", 86), ("wps", 84):
        for reader, read in ("grib_ls", through_grib_ls), ("cfgrib", through_cfgrib):
            yield verdict(
                f"{reader} reads {name}", read(files[name]), count, over_ice=name != "wps"
            )
    for model, count in ("panguweather", 69), ("fourcastnet", 26), ("fourcastnetv2-small", 73):
        seen = through(folder, "ai-models", scratch, files["ai-models"], model)
        yield verdict(f"ai-models feeds {model}", seen, count)
    seen = through(folder, "anemoi", scratch, files["anemoi"])
    yield verdict("anemoi-inference makes its state on O96", seen, 138)
    seen = through(folder, "earth2studio", scratch, cycle.parent)
    yield verdict("earth2studio fetches from RunSource", seen, 138)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=FutureWarning, module="cfgrib")
    environments = Path(sys.argv[1] if sys.argv[1:] else ".venv/consumers").absolute()
    with tempfile.TemporaryDirectory() as temporary:
        results = list(verdicts(environments, Path(temporary)))
    sys.exit(not all(results))
