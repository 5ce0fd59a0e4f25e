"""Whatever is done to a file, reading it ends in a sound table or in one line that names it."""

import gzip
import io
import os
import random
import tarfile
from pathlib import Path

import numpy as np
import pytest

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.fields import Fields, write_grib
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.observations import Variable
from firstguess_obsproc.readers import isolation, read_observations
from firstguess_obsproc.writers.table import write_table
from support.reports import CYCLE, crashing_decoder, hanging_decoder, prepbufr, wmo_bufr
from support.satellites import atmprf, dump, occultation, winds

MUTATIONS = int(os.environ.get("MUTATIONS", "40"))


def original(form, folder):
    path = folder / f"original.{form}"
    path.write_bytes(prepbufr())
    if form in ("csv", "parquet"):
        write_table(path, read_observations(path).observations)
    elif form == "grib":
        grid, channels = Grid.regular(45), parse_channels(["u500", "v500"])
        write_grib(path, Fields(np.arange(80, dtype="f4").reshape(2, 5, 8), grid, channels, CYCLE))
    elif form == "wmo":
        values = {"latitude": 1.0, "longitude": 2.0, "#1#pressure": 5e4, "#1#airTemperature": 250.0}
        return wmo_bufr(2, [309052], values, ExtendedDelayed=[2], Delayed=[1])
    elif form == "occultation":
        return occultation()
    elif form == "atmPrf":
        return atmprf(folder)
    elif form == "winds":
        return wmo_bufr(5, [310077], winds(3), 3, True, Delayed=[1, 1, 1, 1, 1, 1])
    elif form == "satwnd":
        return b"".join(dump("NC005030", winds(3), 3, Delayed=[1, 1]))
    elif form == "gzip":
        return gzip.compress(prepbufr(), mtime=0)
    elif form == "tar":
        buffer, entry = io.BytesIO(), tarfile.TarInfo("cycle")
        entry.size = len(prepbufr())
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            archive.addfile(entry, io.BytesIO(prepbufr()))
        return buffer.getvalue()
    return path.read_bytes()


def mutate(data, generator):
    data = bytearray(data)
    for _ in range(generator.choice([1, 1, 2, 8])):
        size = len(data)
        # The ends are where headers, footers and, after the tables, the reports lie.
        at = generator.choice([range(size), range(min(size, 160)), range(max(size - 250, 0), size)])
        at, kind = generator.choice(at), generator.random()
        if kind < 0.5:
            data[at] ^= 1 << generator.randrange(8)
        elif kind < 0.9:
            data[at] = generator.choice(b'\0\xff09,"\n')
        elif kind < 0.95:
            data[at:at] = generator.randbytes(3)
        else:
            del data[at + 1 : at + generator.choice([4, size])]
    return data


@pytest.mark.parametrize(
    "form",
    [
        *("prepbufr", "gzip", "tar", "wmo", "grib", "csv", "parquet"),
        *("occultation", "atmPrf", "winds", "satwnd"),
    ],
)
def test_mutated_copies(tmp_path, form):
    data, path, generator = original(form, tmp_path), tmp_path / "obs", random.Random(form)
    path.write_bytes(data)
    assert len(read_observations(path).observations)
    refusals = []
    for _ in range(MUTATIONS):
        path.write_bytes(mutate(data, generator))
        try:
            table = read_observations(path).observations
        except InputError as error:
            refusals.append(str(error))
            continue
        assert np.isfinite([table.value, table.lat, table.lon, table.error]).all()
        assert not np.isnat(table.time).any()
        assert (
            table.variable[np.flatnonzero(table.variable == Variable.U) + 1] == Variable.V
        ).all()
    assert refusals
    assert not [line for line in refusals if "\n" in line or not line.startswith(str(path))]


@pytest.mark.parametrize(
    ("decoder", "cause"), [(crashing_decoder, "crashed"), (hanging_decoder, "took too long")]
)
def test_a_decoder_that_dies_or_hangs_takes_nothing_with_it(monkeypatch, decoder, cause):
    with monkeypatch.context() as patch:
        patch.setattr(isolation, "MIN_SECONDS", 0.1)
        with pytest.raises(InputError, match=f"obs: cannot be decoded .the decoder {cause}"):
            isolation.decode_apart("obs", [b"x"], decoder)
    assert isolation.decode_apart("obs", [b"a", b"b"], Path.read_bytes) == b"ab"
