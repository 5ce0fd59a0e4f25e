"""Grids by the names that forecasters give them."""

from __future__ import annotations

import re

import eccodes
import numpy as np

from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields.layout import RowLengths, gaussian_latitudes
from firstguess_obsproc.fields.messages import released
from firstguess_obsproc.grid import Grid

_CLASSIC = (32, 48, 64, 80, 96, 128, 160, 200, 256, 320, 400, 512, 640)  # tabulated in ecCodes
_FINEST_OCTAHEDRAL = 640
_FINEST_DEGREES = 0.1


def named_grid(name: str) -> tuple[Grid, RowLengths | None]:
    """A regular grid for `0.25`; for `N320` or `O96`, the full Gaussian grid and its reduction."""
    text = name.strip().upper().replace(",", ".")
    if re.fullmatch(r"[0-9]*\.?[0-9]+", text) and float(text) >= _FINEST_DEGREES:
        return Grid.regular(float(text)), None
    half = int(text[1:]) if re.fullmatch(r"[NO][0-9]{1,4}", text) else 0
    if text.startswith("O") and 1 <= half <= _FINEST_OCTAHEDRAL:
        lengths = np.pad(20 + 4 * np.arange(half), (0, half), mode="symmetric")
    elif text.startswith("N") and half in _CLASSIC:
        with released(eccodes.codes_grib_new_from_samples(f"reduced_gg_pl_{half}_grib1")) as sample:
            lengths = eccodes.codes_get_long_array(sample, "pl")
    else:
        raise InputError(
            f"unknown grid {name!r}: give degrees, from {_FINEST_DEGREES} up, or a reduced "
            f"Gaussian grid such as N320 or O96, up to {_FINEST_OCTAHEDRAL}"
        )
    lon = np.linspace(0, 360, lengths.max(), endpoint=False)
    return Grid(gaussian_latitudes(2 * half), lon), lengths
