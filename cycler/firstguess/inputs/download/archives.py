"""Where the public archives keep GDAS files: (archive, path), the best first."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime, timedelta

Place = tuple[str, str]

NOMADS_SPACING = 0.6  # seconds: 100 requests a minute, where it blocks at 120
_NOMADS = "pub/data/nccf/com"
_DAY = timedelta(days=1)


def prepbufr_places(time: datetime, now: datetime) -> Iterator[Place]:
    """An archive that cannot have the file is not asked, so that its outage changes nothing."""
    day, hour = f"{time:%Y%m%d}", f"t{time:%H}z"
    if now - time < 4 * _DAY:
        yield "nomads", f"{_NOMADS}/obsproc/prod/gdas.{day}/gdas.{hour}.prepbufr.nr"
    if now - time > _DAY:
        # The daily tar comes first because other copies can lack many of the radiosondes.
        for kind in ("nr", "wo40") if time.year < 2009 else ("nr",):
            yield "gdex", f"d337000/tarfiles/{time:%Y}/prepbufr.{day}.{kind}.tar.gz"
        folder = f"observations/reanalysis/conv/prepbufr/{time:%Y/%m}/prepbufr"
        yield "nnja", f"{folder}/gdas.{day}.{hour}.prepbufr.nr"
        yield "gdex", f"d337000/prep48h/{time:%Y}/prepbufr.gdas.{day}.{hour}.nr.48h"


def grib_places(run: datetime, lead: int, now: datetime) -> Iterator[Place]:
    """Of the forecast from `run` to `lead` hours. In a year of renaming, both names are tried."""
    years = {"atmos/gdas": (2021, 9999), "gdas": (2017, 2021), "gdas1": (2013, 2017)}
    stems = [stem for stem, (first, last) in years.items() if first <= run.year <= last]
    for grid in ("0p25", "1p00"):
        for stem in stems:
            key = f"gdas.{run:%Y%m%d/%H}/{stem}.t{run:%H}z.pgrb2.{grid}.f{lead:03}"
            yield "aws", key
            if run.year >= 2021:
                yield "google", key
            if now - run < 10 * _DAY:
                yield "nomads", f"{_NOMADS}/gfs/prod/{key}"
