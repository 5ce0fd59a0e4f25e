"""What people call regions and observing networks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc import types
from firstguess_obsproc.grid import cartesian
from firstguess_obsproc.thermo import Array

# NCEP's report types. Any that is not here is "other".
_PLATFORMS = {
    "other": (),
    "land": (181, 183, 187, 188, 192, 193, 195, 281, 284, 287, 288, 292, 293, 295),
    "ships, buoys": (180, 182, 194, 280, 282, 294),
    "satellite winds": (*range(240, 261), 283, 285, 286, 289, 290),
    "aircraft": (130, 131, 133, 134, 135, 230, 231, 233, 234, 235),
    "bogus": (111, 190, 191, 210),
    "profilers": (126, 223, 224, 227, 228, 229),
    "soundings": (120, 122, 132, 220, 221, 222, 232),
}
INSTRUMENTS = {one.name: one.codes for one in types.installed()[1:]}  # which have no report type
PLATFORMS = (*_PLATFORMS, *INSTRUMENTS)
_IN_A_SENTENCE = {
    "other": "stations of no known type",
    "land": "land stations",
    "ships, buoys": "ships or buoys",
    "satellite winds": "satellites",
    "bogus": "bogus reports",
}
NETWORKS = tuple(_IN_A_SENTENCE.get(name, name) for name in PLATFORMS)

# A place is in the region of the nearest of these points (latitude, longitude).
_POINTS = {
    "North America": {
        "Alaska": [(64, -152)],
        "Canada": [(54, -122), (54, -105), (53, -88), (50, -72), (49, -60), (66, -120), (67, -85)],
        "the western United States": [(44, -119), (36, -117), (44, -105), (35, -106)],
        "the eastern United States": [(43, -90), (33, -94), (41, -76), (32, -82)],
        "Mexico and the Caribbean": [(25, -106), (20, -99), (14, -87), (21, -78), (17, -65)],
    },
    "South America": {
        "tropical South America": [(5, -72), (2, -57), (-10, -73), (-8, -42), (-17, -52)],
        "southern South America": [(-27, -66), (-31, -55), (-40, -68), (-51, -70)],
    },
    "Europe": {
        "western Europe": [(54, -4), (48, 2)],
        "central Europe": [(51, 11), (50, 19)],
        "northern Europe": [(61, 10), (63, 24), (69, 20)],
        "southern Europe": [(40, -4), (41, 13), (41, 23)],
        "eastern Europe": [(50, 31), (57, 37), (51, 46), (62, 51)],
    },
    "Africa": {
        "northern Africa": [(30, -6), (31, 5), (27, 17), (25, 30)],
        "western Africa": [(15, -11), (12, 5)],
        "central and eastern Africa": [(0, 19), (12, 24), (8, 40), (-5, 36)],
        "southern Africa": [(-17, 20), (-29, 25), (-19, 42)],
    },
    "Asia": {
        "the Middle East": [(37, 37), (23, 46), (32, 54)],
        "Central Asia": [(45, 61), (44, 75)],
        "Siberia": [(60, 72), (58, 92), (58, 112), (68, 105), (60, 132), (63, 160)],
        "South Asia": [(29, 71), (23, 85), (13, 78)],
        "China": [(38, 88), (38, 104), (30, 103), (36, 115), (26, 115), (45, 124)],
        "Mongolia": [(47, 103)],
        "Korea": [(37, 127)],
        "Japan": [(33, 132), (39, 141)],
        "Southeast Asia": [(15, 102), (0, 104), (12, 123), (-5, 120)],
    },
    "Australasia": {
        "Australia": [(-26, 120), (-18, 134), (-24, 147), (-35, 144)],
        "New Zealand": [(-41, 173)],
    },
    "the Atlantic": {
        "the North Atlantic": [(57, -25), (44, -44), (42, -22), (30, -62), (27, -35), (10, -38)],
        "the South Atlantic": [(-8, -15), (-28, -30), (-27, 0), (-42, -15)],
    },
    "the Pacific": {
        "the North Pacific": [
            *((45, 165), (48, -170), (45, -140), (22, 140), (22, 175)),
            *((22, -157), (25, -130), (7, 155), (7, -140), (7, -110)),
        ],
        "the South Pacific": [(-8, 152), (-17, 175), (-17, -145), (-25, -97), (-40, -140)],
    },
    "the Indian Ocean": {"the Indian Ocean": [(8, 62), (-5, 82), (-18, 62), (-35, 55), (-28, 92)]},
    "the Arctic": {
        "the Arctic": [(85, 0), (79, 60), (79, 150), (79, -140)],
        "Greenland and Iceland": [(68, -46), (67, -21)],
    },
    "the Antarctic": {
        "the Southern Ocean": [(-56, lon) for lon in range(-170, 180, 45)],
        "Antarctica": [(-76, lon) for lon in range(-170, 180, 45)],
    },
}
_REGIONS = {name: points for regions in _POINTS.values() for name, points in regions.items()}
REGIONS = tuple(_REGIONS)
_CONTINENTS = tuple(continent for continent, regions in _POINTS.items() for _ in regions)
_REGION_OF_POINT = np.repeat(np.arange(len(REGIONS)), [len(x) for x in _REGIONS.values()])
_POSITIONS = cartesian(*np.concatenate(list(_REGIONS.values())).T)
_MOST_NAMES, _COVERED = 3, 0.85  # A description has so many names, for this share of the reports.


def platform_of(
    report_type: NDArray[np.integer], variable: NDArray[np.integer]
) -> NDArray[np.uint8]:
    """Each report's place in `PLATFORMS` and `NETWORKS`."""
    table = np.zeros(301, np.uint8)
    for number, kinds in enumerate(_PLATFORMS.values()):
        table[list(kinds)] = number
    platform = table.take(report_type, mode="clip")
    for name, codes in INSTRUMENTS.items():
        platform[np.isin(variable, codes)] = PLATFORMS.index(name)
    return platform


def region_of(lat: Array, lon: Array) -> NDArray[np.intp]:
    """Each position's place in `REGIONS`. Borders are right to some hundreds of kilometres."""
    row, column = np.floor(lat).astype(np.intp) + 90, np.floor(lon).astype(np.intp) % 360
    cells, cell = np.unique(360 * row + column, return_inverse=True)
    centres = cartesian(cells // 360 - 89.5, cells % 360 + 0.5)
    return np.asarray(_REGION_OF_POINT[(centres @ _POSITIONS.T).argmax(1)][cell])


def name_region(lat: Array, lon: Array) -> str:
    """Where most of these positions are: by regions, or else by continents and oceans."""
    region = region_of(lat, lon)
    for names in (REGIONS, _CONTINENTS):
        if len(main := _commonest(names, region)) <= _MOST_NAMES:
            return listed(main)
    return "much of the world"


def name_networks(platform: NDArray[np.uint8]) -> str:
    """The networks that most of these reports are from."""
    return listed(_commonest(NETWORKS, platform))


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _commonest(names: Sequence[str], index: NDArray[np.integer]) -> list[str]:
    counts = Counter[str]()
    for name, count in zip(names, np.bincount(index, minlength=len(names)), strict=True):
        counts[name] += count
    ranked, sizes = zip(*counts.most_common(), strict=True)
    return list(ranked[: np.searchsorted(np.cumsum(sizes), _COVERED * len(index)) + 1])
