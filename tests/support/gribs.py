"""GRIB and NetCDF inputs, built with ecCodes and xarray alone."""

from datetime import UTC, datetime

import eccodes
import numpy as np
import xarray as xr

from firstguess_obsproc.grid import Grid

TIME = datetime(2020, 11, 1, 12, tzinfo=UTC)
GRID = Grid.regular(30)


def pattern(lat=GRID.lat, lon=GRID.lon):
    """A smooth field (lat, lon) that no flip, roll or transposition leaves unchanged."""
    φ, λ = np.radians(lat)[:, None], np.radians(lon)
    return 250 + 20 * np.sin(φ) + 10 * np.cos(φ) * np.sin(λ - 0.3)


def message(name, level=None, values=1.0, *, edition=2, lat=GRID.lat, lon=GRID.lon, **keys):
    """One field, stored in the order of `lat` and `lon`. Keys are set last, in their order."""
    handle = eccodes.codes_grib_new_from_samples(
        f"regular_ll_{'pl' if level else 'sfc'}_grib{edition}"
    )
    westward = (lon[1] - lon[0]) % 360 > 180
    settings = {
        "Ni": len(lon),
        "Nj": len(lat),
        "iScansNegatively": int(westward),
        "jScansPositively": int(lat[-1] > lat[0]),
        "latitudeOfFirstGridPointInDegrees": float(lat[0]),
        "latitudeOfLastGridPointInDegrees": float(lat[-1]),
        "longitudeOfFirstGridPointInDegrees": float(lon[0]),
        "longitudeOfLastGridPointInDegrees": float(lon[-1]),
        "iDirectionIncrementInDegrees": float(abs(lon[1] - lon[0])),
        "jDirectionIncrementInDegrees": float(abs(lat[1] - lat[0])),
        "dataDate": 20201101,
        "dataTime": 1200,
        "centre": keys.pop("centre", 7 if edition == 2 else 98),
        "shortName": name,
        **({"level": level} if level else {}),
        "bitsPerValue": 24,
    }
    packing = keys.pop("packingType", None)
    for key, value in (*settings.items(), *keys.items()):
        eccodes.codes_set(handle, key, value)
    values = np.broadcast_to(np.asarray(values, float), (len(lat), len(lon)))
    eccodes.codes_set_values(
        handle, values.ravel("F" if keys.get("jPointsAreConsecutive") else "C")
    )
    if packing:
        eccodes.codes_set(handle, "packingType", packing)
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return data


def saved(folder, *messages, name="fields.grib"):
    (folder / name).write_bytes(b"".join(messages))
    return folder / name


def decoded(path, keys):
    """What ecCodes makes of each message: a tuple of these keys."""
    rows = []
    with path.open("rb") as file:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            arrays = ("values", "latitudes", "longitudes")
            get = [
                eccodes.codes_get_array if k in arrays else eccodes.codes_get for k in keys.split()
            ]
            rows.append(tuple(f(handle, key) for f, key in zip(get, keys.split(), strict=True)))
            eccodes.codes_release(handle)
    return rows


def dataset(name="t", units="K", values=None, levels=(500, 850), lat=GRID.lat, lon=GRID.lon):
    """One variable (time, level, lat, lon), by default `pattern` plus a hundredth of the level."""
    if values is None:
        values = pattern(lat, lon) + np.reshape(levels, (-1, 1, 1)) / 100
    values = np.broadcast_to(values, (1, len(levels), len(lat), len(lon))).copy()
    return xr.Dataset(
        {name: (("time", "level", "lat", "lon"), values, {"units": units} if units else {})},
        {
            "time": [np.datetime64("2020-11-01T12", "ns")],
            "level": ("level", list(levels), {"units": "hPa"}),
            "lat": lat,
            "lon": lon,
        },
    )


def mutated(data, random):
    changed = bytearray(data)
    for position in random.integers(len(data), size=random.integers(1, 4)):
        changed[position] = random.choice([0, 255, data[position] ^ 1 << random.integers(8)])
    return bytes(changed)
