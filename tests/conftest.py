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
def data():
    """The folder of real observations and fields, which is kept outside the project."""
    if not DATA.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no real data at {DATA}")
    return DATA
