"""A cycle's feedback as arrays, with its names turned into numbers."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from firstguess.store.layout import FEEDBACK
from firstguess.store.reading import DamagedError
from firstguess.verify.labels import quantity_of
from firstguess_obsproc import types
from firstguess_obsproc.channels import LEVELS
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.qc import Fate

LAYERS = (10, 30, *LEVELS)  # hPa
HEIGHTS = tuple(range(1, 30, 2))  # km: the middles of the layers of a profile by height

Columns = dict[str, Any]


def read_columns(folder: Path, names: Iterable[str]) -> Columns:
    """These columns, `fate` and `quantity`. A null becomes NaN, and `station` stays in Arrow."""
    path, wanted = folder / FEEDBACK, ["fate", "variable", "surface", *names]
    try:
        with pq.ParquetFile(path, read_dictionary=["fate", "variable"]) as file:
            table = file.read(wanted)
        columns = {name: as_array(name, table[name]) for name in wanted}
    except (OSError, pa.ArrowException, KeyError):
        raise DamagedError(f"{FEEDBACK} is absent or damaged") from None
    except InputError as error:
        raise DamagedError(f"{FEEDBACK}: {error}") from None
    return columns | {"quantity": quantity_of(columns["variable"], columns["surface"])}


def layer_of(pressure: NDArray[np.floating]) -> NDArray[np.uint8]:
    """The nearest of LAYERS in ln p, for pressures in Pa."""
    layer = np.zeros(len(pressure), np.uint8)
    for edge in 100 * np.sqrt(np.multiply(LAYERS[1:], LAYERS[:-1])):
        layer += pressure > float(edge)
    return layer


def has_fate(columns: Columns, *fates: Fate) -> NDArray[np.bool_]:
    return np.isin(columns["fate"], fates, kind="sort")


def as_array(name: str, chunks: pa.ChunkedArray) -> Any:
    column = chunks.combine_chunks()
    if name in ("fate", "variable"):
        column = column.dictionary_encode()
        words = column.dictionary.to_pylist()
        codes = [Fate[w.upper()] if name == "fate" else types.code_of(w) for w in words]
        return np.array(codes, np.uint8).take(column.indices.to_numpy())
    return column if name == "station" else column.to_numpy(zero_copy_only=False)
