"""What importing firstguess does to a process."""

import os
import subprocess
import sys

import pytest

import firstguess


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


def test_a_command_spares_pandas_until_it_is_wanted():
    script = """
import sys
from firstguess.cli._process import tune_for_cycles
tune_for_cycles()
import pyarrow as pa
table = pa.table({"a": [1, 2]})
print("pandas" in sys.modules, table.to_pandas().a.sum())
"""
    assert printed(script) == "False 3\n"
