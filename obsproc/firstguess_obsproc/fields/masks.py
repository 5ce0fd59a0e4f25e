"""Values for fields that exist only over the sea, or only over land."""

from __future__ import annotations

import numpy as np

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.regrid import Values

_TEMPERATURES = ("sst", "stl1", "stl2")
_AMOUNTS = ("sic", "sd", "swvl1", "swvl2")
MASKED = _TEMPERATURES + _AMOUNTS


def unmasked(channel: Channel, values: Values) -> Values | None:
    """A temperature takes its nearest value, and an amount is zero. None for any other field."""
    from scipy.ndimage import distance_transform_edt

    gaps = ~np.isfinite(values)
    if channel.variable not in MASKED or gaps.all():
        return None
    if channel.variable in _AMOUNTS:
        return np.where(gaps, np.float32(0), values)
    width = values.shape[1]  # Three copies side by side let longitude wrap around.
    rows, columns = distance_transform_edt(
        np.tile(gaps, 3), return_distances=False, return_indices=True
    )[:, :, width:-width]
    return np.asarray(values[rows, columns % width])
