import logging
import os
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

# What a command prints must not depend on which test is the first to compile a kernel.
logging.getLogger("firstguess.kernels").setLevel(logging.WARNING)


@pytest.fixture(scope="session")
def lacking():
    """Skips a test for this reason. `.ci/run` provides everything, so under it the test fails."""
    return pytest.fail if os.environ.get("FIRSTGUESS_SKIP_NOTHING") else pytest.skip


@pytest.fixture(scope="session")
def data(lacking):
    """The folder of real observations and fields, which is kept outside the project."""
    if not DATA.is_dir():
        lacking(f"no real data at {DATA}")
    return DATA
