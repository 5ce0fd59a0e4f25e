"""Run an ai-models plug-in for one step, with a network that records what it is given."""

import sys
from pathlib import Path
from unittest.mock import MagicMock, patch

import numpy as np
import onnxruntime
from ai_models.model import load_model

saved, exported, name = sys.argv[1:]
assets, given = Path(saved).parent, []

# Only the real networks need these.
for module in "ai_models_fourcastnet.afnonet", "ai_models_fourcastnetv2.fourcastnetv2":
    sys.modules[module] = MagicMock()


def network(state):
    given.append(np.asarray(state))
    return state


model = load_model(
    name,
    input="file",
    file=exported,
    output="file",  # which copies our messages as its templates
    path=str(assets / "forecast.grib"),
    assets=str(assets),
    lead_time=6,
    model_version="latest",
    **dict.fromkeys(["download_assets", "assets_sub_directory", "only_gpu", "archive_requests"]),
    model_args=[],
    metadata={},
    date=-1,
    precip_flag=False,
)
if name == "panguweather":
    for file in model.download_files:
        (assets / file).touch()
    session = MagicMock(run=lambda _, inputs: [network(state) for state in inputs.values()])
    with patch.object(onnxruntime, "InferenceSession", return_value=session):
        model.run()
    variables, levels = model.param_level_pl
    names = [f"{variable}{level}" for variable in variables for level in levels] + model.param_sfc
else:
    names = model.ordering
    np.save(assets / "global_means.npy", np.zeros((1, len(names), 1, 1)))
    np.save(assets / "global_stds.npy", np.ones((1, len(names), 1, 1)))
    model.load_model = lambda _: network
    model.run()

values = np.concatenate([state.reshape(-1, *state.shape[-2:])[:, ::50, ::50] for state in given])
lat, lon = 90 - 12.5 * np.arange(values.shape[1])[:, None], 12.5 * np.arange(values.shape[2])
np.savez(saved, names=names, hours=[12] * len(names), values=values, lat=lat, lon=lon)
