"""What importing firstguess, and its way of importing others, does to a process."""

import gc
import os
import subprocess
import sys

import pytest

import firstguess
from firstguess.core.imports import uncollected


def printed(script, **variables):
    plain = {key: value for key, value in os.environ.items() if key not in firstguess._BRIEF_SPINS}
    return subprocess.check_output([sys.executable, "-c", script], env=plain | variables, text=True)


@pytest.mark.parametrize(
    ("before", "variables", "policy"),
    [
        ("", {}, "passive"),
        ("", {"OMP_WAIT_POLICY": "active"}, "active"),
        ("", {"GOMP_SPINCOUNT": "5"}, "None"),
        ("sys.modules['torch'] = sys", {}, "None"),
    ],
)
def test_thread_settings_are_made_only_if_they_can_act_and_are_wanted(before, variables, policy):
    script = f"import os, sys\n{before}\nimport firstguess\nprint(os.getenv('OMP_WAIT_POLICY'))"
    assert printed(script, **variables) == f"{policy}\n"


def test_the_collector_is_left_as_it_was_even_by_a_failed_import(monkeypatch):
    frozen = gc.get_freeze_count()
    with pytest.raises(ImportError), uncollected():
        assert not gc.isenabled()
        monkeypatch.setitem(sys.modules, "something_new", sys)
        raise ImportError
    assert gc.isenabled() and gc.get_freeze_count() == frozen


def test_pandas_is_spared_until_it_is_asked_for():
    script = """
import sys, numpy as np, pyarrow as pa
from firstguess.cli._process import tune_for_cycles
tune_for_cycles()
pa.table({"a": pa.array(np.arange(3)), "b": pa.array(["x"] * 3)})
print("pandas" in sys.modules)
import pandas as pd
frame = pd.DataFrame({"a": ["x", None], "b": pd.to_datetime(["2020", "2021"])})
print(pa.Table.from_pandas(frame).to_pandas().equals(frame))
"""
    assert printed(script) == "False\nTrue\n"


def test_a_command_that_has_loaded_triton_ends_in_silence():
    pytest.importorskip("triton")
    script = "from firstguess.cli._process import spare_collector\nspare_collector()\nimport triton"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
