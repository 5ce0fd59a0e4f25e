import pandas as pd
import pytest
import torch

import firstguess
from support.atmosphere import resting

REPORT = {
    "time": ["2020-01-01T12"],
    "lat": [40.0],
    "lon": [10.0],
    "variable": ["t2m"],
    "value": [262.0],
    "error": [1.0],
}


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_an_ensemble_gets_the_kalman_update(table):
    state = resting("t2m", 5)
    members = state.with_values(state.values + torch.tensor([-2.0, 0, 2]).view(3, 1, 1, 1))
    analysis, feedback = firstguess.analyse(
        members,
        table(REPORT),
        analysis={"static_share": 0, "horizontal_km": 5000},
        ensemble={"relaxation": 0},
    )
    there = analysis.values[:, 0, 10, 2]
    assert there.mean() == pytest.approx(260 + 2 * 4 / 5, abs=0.05)
    assert there.std() == pytest.approx((4 / 5) ** 0.5, abs=0.05)
    assert feedback["fate"].to_pylist() == ["used"]


def test_one_state_becomes_an_ensemble():
    analysis, feedback = firstguess.analyse(resting("t2m"), REPORT, ensemble={"members": 5})
    assert analysis.members == 5
    assert 0 < feedback["oma"][0].as_py() < 1


def test_a_doubt_about_the_table_is_logged(caplog):
    firstguess.analyse(resting("t2m"), REPORT | {"elapsed": [600]}, ensemble={"members": 5})
    assert "'elapsed' is not added to the times" in caplog.text


def test_keys_that_would_do_nothing_are_refused():
    with pytest.raises(firstguess.InputError, match=r"ensemble\.grid, model: analyse takes only"):
        firstguess.analyse(resting("t2m"), REPORT, model="fengwu", ensemble={"grid": 5})


def test_it_works_inside_a_model_s_inference_mode():
    with torch.inference_mode():
        _, feedback = firstguess.analyse(resting("t2m"), REPORT, ensemble={"members": 5})
    assert 0 < feedback["oma"][0].as_py() < 1
