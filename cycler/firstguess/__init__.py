"""Cycle raw weather observations into analyses that forecast models can start from.

The names in `__init__.pyi` are public, and all else is private. Each is imported when first used,
so that the command line starts quickly.
"""

import os
import sys

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"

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
# Torch then asks for huge pages, as NumPy does. A new ensemble is five times as fast to fill.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
