"""One identifier for a station, from the many elements that WMO BUFR can name it by."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_NUMBER = ("blockNumber", "stationNumber")
_BUOY = ("regionNumber", "wmoRegionSubArea", "buoyOrPlatformIdentifier")
_WIGOS = (
    *("wigosIdentifierSeries", "wigosIssuerOfIdentifier", "wigosIssueNumber"),
    "wigosLocalIdentifierCharacter",
)
_NATIONAL = ("stateIdentifier", "nationalStationNumber")
_SHIPS = ("shipOrMobileLandStationIdentifier", "marineObservingPlatformIdentifier")
_AVIATION = (
    *("aircraftRegistrationNumberOrOtherIdentification", "aircraftFlightNumber"),
    "icaoLocationIndicator",
)
_SHORT = (
    *("shortStationName", "shortIcaoLocationIndicator", "aircraftTailNumber"),
    *("stationaryBuoyPlatformIdentifierEGCManBuoys", "tideStationIdentification"),
)
_LAST = (
    *("wbanNumber", "imoNumber", "stationOrSiteName", "longStationName", "stationNumber"),
    *("platformTransmitterIdNumber", "platformTransmitterId"),
    "observingPlatformManufacturerSerialNumber",
)
IDENTIFIERS = {*_NUMBER, *_BUOY, *_WIGOS, *_NATIONAL, *_SHIPS, *_AVIATION, *_SHORT, *_LAST}

# WIGOS issuers whose local identifiers are WMO's own older ones, which are unique as they are.
_WMO_PROGRAMMES = range(20000, 20005)
_ANTARCTIC = 7  # as a buoy's first digit. BUFR's three bits hold it as 0, or as missing.

Elements = Mapping[str, Any]  # a missing value is None


def identifier(report: Elements) -> str:
    """The most widely known of those that the report has; blank only if it has none."""
    block, number = map(report.get, _NUMBER)
    if block is not None and number is not None:
        return f"{int(block):02}{int(number):03}"
    return (
        _first(report, _SHIPS)
        or _buoy(report)
        or _first(report, _AVIATION)
        or _wigos(report)
        or _first(report, _SHORT)
        or _national(report)
        or _first(report, _LAST)
    )


def _first(report: Elements, names: tuple[str, ...]) -> str:
    given = next((report[name] for name in names if report.get(name)), "")
    return given if isinstance(given, str) else f"{int(given):05}"


def _buoy(report: Elements) -> str:
    """Region, sub-area and number: five digits, or seven where the number needs them."""
    region, area, number = (report.get(name) for name in _BUOY)
    if number is None or area is None:
        return _first(report, _BUOY[2:])
    prefix, number = f"{int(region or _ANTARCTIC)}{int(area)}", int(number)
    if number // 1000 == int(prefix):  # Some producers repeat the whole identifier here.
        return str(number)
    return f"{prefix}{number:03}" if number < 1000 else f"{prefix}{number:05}"


def _wigos(report: Elements) -> str:
    series, issuer, issue, local = (report.get(name) for name in _WIGOS)
    if not local or issuer is None or (issuer in _WMO_PROGRAMMES and not issue):
        return str(local or "")
    return f"{int(series or 0)}-{int(issuer)}-{int(issue or 0)}-{local}"


def _national(report: Elements) -> str:
    """With the state's code, since every state numbers its own stations."""
    state, number = (report.get(name) for name in _NATIONAL)
    if number is None:
        return ""
    return str(int(number)) if state is None else f"{int(state)}-{int(number)}"
