"""Cycle raw weather observations into analyses that forecast models can start from.

The names in `__all__` are public, and all else is private. Each is imported when first used, so
that the command line starts quickly.
"""

from __future__ import annotations

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from firstguess.api.dataset import RunSource, open_run
    from firstguess.api.in_memory import analyse
    from firstguess.api.reconstruction import reconstruct
    from firstguess.core.errors import RunError
    from firstguess.core.state import State
    from firstguess.forecast.model import Model
    from firstguess.operate.runner import run
    from firstguess_obsproc.channels import Channel
    from firstguess_obsproc.errors import InputError
    from firstguess_obsproc.grid import Grid

__all__ = [
    "Channel",
    "Grid",
    "InputError",
    "Model",
    "RunError",
    "RunSource",
    "State",
    "analyse",
    "open_run",
    "reconstruct",
    "run",
]

_HOMES = {
    "Channel": "firstguess_obsproc.channels",
    "Grid": "firstguess_obsproc.grid",
    "InputError": "firstguess_obsproc.errors",
    "Model": "firstguess.forecast.model",
    "RunError": "firstguess.core.errors",
    "RunSource": "firstguess.api.dataset",
    "State": "firstguess.core.state",
    "analyse": "firstguess.api.in_memory",
    "open_run": "firstguess.api.dataset",
    "reconstruct": "firstguess.api.reconstruction",
    "run": "firstguess.operate.runner",
}

__version__: str

# Idle threads of torch and NumPy spin for milliseconds, on the cores that the kernels' threads
# need. These make them sleep sooner. Each library reads them once, when it is loaded, so they are
# set here, which every command, script and Dask worker passes first.
_BRIEF_SPINS = {
    "OMP_WAIT_POLICY": "passive",
    "GOMP_SPINCOUNT": "2000",
    "OPENBLAS_THREAD_TIMEOUT": "16",
}
if "torch" not in sys.modules and not _BRIEF_SPINS.keys() & os.environ.keys():
    os.environ.update(_BRIEF_SPINS)

if not TYPE_CHECKING:  # A type checker should still catch a name that does not exist.

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            value = importlib.import_module("importlib.metadata").version(__name__)
        elif name in _HOMES:
            value = getattr(importlib.import_module(_HOMES[name]), name)
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
