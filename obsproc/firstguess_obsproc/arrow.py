"""pyarrow imports pandas to ask if an array is a Series, which takes longer than most files."""

import sys
import warnings
from types import SimpleNamespace
from typing import Any, cast

import pyarrow as pa


def spare_pandas() -> None:
    """Show it one that seems too old. It looks again only when it converts to or from pandas."""
    if "pandas" not in sys.modules:
        sys.modules["pandas"] = cast(Any, SimpleNamespace(__version__="0.0"))
        with warnings.catch_warnings(action="ignore"):
            pa.array([])
        del sys.modules["pandas"]
