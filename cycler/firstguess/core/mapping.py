"""Where the pieces of a job run."""

from collections.abc import Callable, Iterable
from typing import Any

# Like the built-in `map`, with results in order.
Map = Callable[..., Iterable[Any]]
