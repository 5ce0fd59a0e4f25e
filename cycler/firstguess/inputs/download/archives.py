"""Where the public archives keep GDAS files: (archive, path), the best first.

An archive that cannot have a file is not listed, so that its outage changes nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

Place = tuple[str, str]

NOMADS_SPACING = 0.6  # seconds: 100 requests a minute, where it blocks at 120
FIRST_FIELDS = datetime(2015, 6, 1, tzinfo=UTC)  # older files have other names, and no inventory
FIRST_TAR = datetime(1997, 4, 30, tzinfo=UTC)
_NOMADS = "pub/data/nccf/com"
_NNJA = "observations/reanalysis"
_DAY = timedelta(days=1)
_NOMADS_KEEPS = 2.5 * _DAY  # of observations: it removes them a day's folder at a time

# The first and last year of each name. In a year of renaming, both names are tried.
_FIELDS = {
    "atmos/gdas.t{hour}z.pgrb2.{grid}.f{lead:03}": (2021, 9999),
    "products/atmos/grib2/{grid}/gdas.t{hour}z.pres_a.{grid}.f{lead:03}.grib2": (2026, 9999),  # v17
    "gdas.t{hour}z.pgrb2.{grid}.f{lead:03}": (2017, 2021),
    "gdas1.t{hour}z.pgrb2.{grid}.f{lead:03}": (2015, 2017),
}


class SatelliteFile(NamedTuple):
    """One of NCEP's files of satellite data."""

    what: str
    name: str
    folders: dict[str, tuple[int, int]]  # at NNJA, with the first and last year of each
    restricted: str = ""  # how the name ends on NOMADS


SATELLITE_FILES = {
    "occultations": SatelliteFile("occultations", "gpsro", {"gps/gpsro": (2001, 9999)}, ".nr"),
    "winds": SatelliteFile(
        "satellite winds", "satwnd", {"amv/merged": (0, 2019), "amv/satwnd": (0, 9999)}
    ),
    "atms": SatelliteFile("ATMS radiances", "atms", {"atms/atms": (2012, 9999)}),
    "amsua": SatelliteFile("AMSU-A radiances", "1bamua", {"amsua/1bamua": (1998, 9999)}),
    "mhs": SatelliteFile("MHS radiances", "1bmhs", {"mhs/1bmhs": (2005, 9999)}),
}


def prepbufr_places(time: datetime, now: datetime) -> Iterator[Place]:
    """The copies made at once. They have every radiosonde, but not the restricted aircraft."""
    yield from _on_nomads(time, now, "prepbufr.nr")
    if now - time > _DAY:
        for kind in ("nr", "wo40") if time.year < 2009 else ("nr",):
            yield "gdex", f"d337000/tarfiles/{time:%Y}/prepbufr.{time:%Y%m%d}.{kind}.tar.gz"


def aircraft_places(time: datetime, now: datetime) -> Iterator[Place]:
    """The copies made when the restriction on aircraft lapses. They can lack many radiosondes."""
    if now - time > _DAY:
        cycle = f"gdas.{time:%Y%m%d.t%Hz}"
        yield "nnja", f"{_NNJA}/conv/prepbufr/{time:%Y/%m}/prepbufr/{cycle}.prepbufr.nr"
        yield "gdex", f"d337000/prep48h/{time:%Y}/prepbufr.{cycle}.nr.48h"


def satellite_places(kind: str, time: datetime, now: datetime) -> Iterator[Place]:
    dump = SATELLITE_FILES[kind]
    name = f"{dump.name}.tm00.bufr_d"
    yield from _on_nomads(time, now, name + dump.restricted)
    for folder, (first, last) in dump.folders.items():
        if now - time > _DAY and first <= time.year <= last:
            yield "nnja", f"{_NNJA}/{folder}/{time:%Y/%m}/bufr/gdas.{time:%Y%m%d.t%Hz}.{name}"


def grib_places(run: datetime, lead: int, now: datetime) -> Iterator[Place]:
    """Of the forecast from `run` to `lead` hours."""
    names = [name for name, (first, last) in _FIELDS.items() if first <= run.year <= last]
    for grid in ("0p25", "1p00") if run >= FIRST_FIELDS else ():
        for name in names:
            key = f"gdas.{run:%Y%m%d/%H}/" + name.format(hour=f"{run:%H}", grid=grid, lead=lead)
            yield "aws", key
            if run.year >= 2021:
                yield "google", key
            if now - run < 10 * _DAY:
                yield "nomads", f"{_NOMADS}/gfs/prod/{key}"


def _on_nomads(time: datetime, now: datetime, name: str) -> Iterator[Place]:
    if now - time < _NOMADS_KEEPS:
        yield "nomads", f"{_NOMADS}/obsproc/prod/gdas.{time:%Y%m%d}/gdas.t{time:%H}z.{name}"
