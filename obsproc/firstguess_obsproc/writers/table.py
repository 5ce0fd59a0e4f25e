"""Observations as a CSV or Parquet table, which the readers take back."""

from __future__ import annotations

import codecs
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from firstguess_obsproc.atomic import replacing
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.text import FORMULA

_LEADING = "time station report_type lat lon pressure variable value error mark"
_COLUMNS = [*_LEADING.split(), "elevation", "surface"]


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path}: unknown kind of table; end its name in .csv or .parquet")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}; create it first")
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file")


def write_table(path: Path, observations: Observations) -> None:
    """In the format that the suffix names. An unknown number is left blank, or null."""
    check_destination(path)
    table = observations.to_arrow()
    table = table.select(_COLUMNS + [name for name in table.column_names if name not in _COLUMNS])
    for name in ("pressure", "elevation", *observations.extra):
        if name in table.column_names and observations[name].dtype.kind == "f":
            table = _replace(table, name, pa.array(observations[name], from_pandas=True))
    with replacing(path) as partial:
        if path.suffix.lower() == ".csv":
            _write_csv(partial, table)
        else:
            # Dictionaries and statistics would double the time and save no space.
            plain = {"use_dictionary": False, "write_statistics": False}
            pq.write_table(table, partial, write_page_checksum=True, **plain)


def _write_csv(path: Path, table: pa.Table) -> None:
    # A spreadsheet would run a station called =A1 as a formula.
    stations = pc.replace_substring_regex(table["station"], f"^({FORMULA})", r"'\1")
    times = table["time"].combine_chunks().dictionary_encode()
    stamps = np.datetime_as_string(times.dictionary.to_numpy(), timezone="UTC")
    table = _replace(table, "time", pa.array(stamps, pa.string()).take(times.indices))
    with path.open("wb") as file:
        if pc.any(pc.invert(pc.string_is_ascii(stations))).as_py():
            file.write(codecs.BOM_UTF8)  # without which Excel assumes a code page
        pyarrow.csv.write_csv(_replace(table, "station", stations), file)


def _replace(table: pa.Table, name: str, column: pa.Array) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, column)
