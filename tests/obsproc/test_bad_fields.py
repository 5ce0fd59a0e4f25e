"""A bad file ends in one line that names it."""

import gzip
import json
import os

import eccodes
import netCDF4
import numpy as np
import pytest

from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.errors import IncompleteError, InputError
from firstguess_obsproc.fields import messages, read_fields
from support.gribs import dataset, message, mutated, pattern, saved

T500 = parse_channels(["t500"])
PACKINGS = ("simple", "complex", "complex_spatial_differencing", "ccsds", "jpeg", "ieee")
FORMATS = ("grib1", "reduced1", "reduced2", "bitmap", *PACKINGS, "NETCDF3_CLASSIC", "NETCDF4")


def sample(kind, folder):
    if kind.startswith("NETCDF"):
        dataset().to_netcdf(folder / "sample", format=kind)
        return (folder / "sample").read_bytes()
    if kind.startswith("reduced"):
        handle = eccodes.codes_grib_new_from_samples(f"reduced_gg_pl_32_grib{kind[-1]}")
        eccodes.codes_set_key_vals(handle, "shortName=t,level=500")
        return eccodes.codes_get_message(handle)
    special = {"grib1": {"edition": 1}, "bitmap": {"bitmapPresent": 1}}
    keys = special.get(kind, {"packingType": f"grid_{kind}"})
    return message("t", 500, pattern(), **keys)


def refusal(path, kind=InputError):
    with pytest.raises(kind) as caught:
        read_fields(path, T500)
    said = str(caught.value)
    assert said.startswith(str(path))
    assert "\n" not in said
    return said


def assert_read_or_refused(path):
    try:
        assert np.isfinite(read_fields(path, T500).values).all()
    except InputError as error:
        assert str(error).startswith(str(path))
        assert "\n" not in str(error)


def test_absent_and_empty_files_may_still_come(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent", IncompleteError)
    assert "empty" in refusal(saved(tmp_path), IncompleteError)


@pytest.mark.parametrize("kind", ["grib1", "simple", "NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_cut_anywhere_is_incomplete(tmp_path, kind):
    data = sample(kind, tmp_path)
    before = b"" if kind.startswith("NETCDF") else message("u", 500)
    for length in {1, 3, 4, 7, 8, 16, *range(20, len(data), len(data) // 8), len(data) - 1}:
        assert "cut short" in refusal(saved(tmp_path, before, data[:length]), IncompleteError)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"<html>404: no GRIB here</html>", "not GRIB, NetCDF or Zarr"),
        (b"BUFR" + bytes(100), "not GRIB, NetCDF or Zarr"),
        (gzip.compress(bytes(10**6), mtime=0), "unpack it first"),
        (b"CDF\5" + bytes(100), "nccopy"),
    ],
    ids=["page", "bufr", "gzip", "cdf5"],
)
def test_foreign_files(tmp_path, content, said):
    assert said in refusal(saved(tmp_path, content))


def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "pipe" in refusal(tmp_path / "pipe")


def test_a_message_that_lost_its_start_is_not_skipped(tmp_path):
    path = saved(tmp_path, message("t", 500), message("u", 500)[1:], message("v", 500))
    assert "damaged GRIB after 1 fields" in refusal(path)


def test_other_grids_are_named(tmp_path):
    assert "rotated_ll" in refusal(saved(tmp_path, message("t", 500, gridType="rotated_ll")))
    dataset(lon=np.array([0, 10, 30])).to_netcdf(tmp_path / "a")
    assert "not evenly spaced" in refusal(tmp_path / "a")


def test_a_huge_file_of_nothing(tmp_path):
    for content in b"", message("t", 500):
        os.truncate(path := saved(tmp_path, content), 2**40)
        refusal(path)


def test_too_many_messages(tmp_path, monkeypatch):
    monkeypatch.setattr(messages, "MAX_FIELDS", 3)
    assert "over 3 fields" in refusal(saved(tmp_path, message("t", 500) * 4))


def test_a_small_message_that_claims_a_huge_grid(tmp_path):
    assert "outside the limits" in refusal(saved(tmp_path, message("t", 500, Ni=60000, Nj=30000)))


@pytest.mark.parametrize("dimension", ["lon", "time", "level"])
def test_a_small_netcdf_file_that_claims_a_huge_axis(tmp_path, dimension):
    units = {"time": "hours since 2020-01-01", "level": "hPa", "lat": "degrees", "lon": "degrees"}
    with netCDF4.Dataset(tmp_path / "a", "w") as file:
        for name, unit in units.items():
            file.createDimension(name, 10**10 if name == dimension else 2)
            axis = file.createVariable(name, "f8", (name,), chunksizes=(2,))
            axis.units, axis[:2], axis[-2:] = unit, [50, 60], [70, 80]
        file.createVariable("t", "f4", tuple(units), chunksizes=(1, 1, 2, 2)).units = "K"
    assert "limit" in refusal(tmp_path / "a")


def test_a_zarr_chunk_that_would_unpack_to_terabytes(tmp_path):
    dataset().to_zarr(tmp_path / "a", zarr_format=2, consolidated=False)
    header = tmp_path / "a/t/.zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"chunks": [10**10, 2, 7, 12]}))
    assert "chunks are over the limit" in refusal(tmp_path / "a")


@pytest.mark.parametrize("version", [2, 3])
def test_a_lost_zarr_chunk_is_not_read_as_zeros(tmp_path, version):
    dataset().to_zarr(tmp_path / "a", zarr_format=version, consolidated=False)
    (tmp_path / "a/t" / {2: "0.0.0.0", 3: "c/0/0/0/0"}[version]).unlink()
    assert "lacks 84 of its 84 values" in refusal(tmp_path / "a")


@pytest.mark.parametrize("kind", FORMATS)
def test_mutated_files(tmp_path, capfd, kind):
    data, random = sample(kind, tmp_path), np.random.default_rng(0)
    for index in range(20 if kind.startswith("NETCDF") else 60):
        assert_read_or_refused(saved(tmp_path, mutated(data, random), name=str(index)))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("kind", "octet", "value"),
    [("complex", 32, 255), ("complex", 36, 64), ("complex", 37, 21), ("jpeg", 46, 255)],
)
def test_sizes_that_would_crash_the_decoder(tmp_path, kind, octet, value):
    data = bytearray(sample(kind, tmp_path))
    data[messages.find_messages(saved(tmp_path, data))[0].spans[5][0] + octet - 1] = value
    assert "packed data are damaged" in refusal(saved(tmp_path, data))


def test_mutated_zarr(tmp_path):
    dataset().to_zarr(tmp_path / "a", consolidated=False)
    random = np.random.default_rng(0)
    for path in sorted(path for path in (tmp_path / "a").rglob("*") if path.is_file()):
        data = path.read_bytes()
        path.write_bytes(mutated(data, random))
        assert_read_or_refused(tmp_path / "a")
        path.write_bytes(data)
