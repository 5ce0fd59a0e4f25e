"""The parts of the learned forecast, for one member on one CPU thread.

Their reference is the network itself in PyTorch, which also serves GPUs and gradients. Fields are
float32 arrays (lat, lon, channel), with the channels padded to a multiple of `LANES`.

A part gives a `Step`, bound to its arrays and checked once. Running it holds the GIL only briefly.
"""

from collections.abc import Callable

Step = Callable[[], object]
