"""The grids and channel orders of published models. Importing this loads no network or runtime."""

from firstguess_obsproc.channels import DEFAULT_CHANNELS, LEVELS, Channel, Channels, parse_channels
from firstguess_obsproc.grid import Grid

QUARTER_DEGREE = Grid.regular(0.25)

FENGWU_CHANNELS: Channels = DEFAULT_CHANNELS

# The variables, the levels and the surface fields are all in another order than FengWu's.
PANGU_VARIABLES = ("z", "q", "t", "u", "v")
PANGU_LEVELS = LEVELS[::-1]
PANGU_UPPER: Channels = tuple(Channel(v, level) for v in PANGU_VARIABLES for level in PANGU_LEVELS)
PANGU_SURFACE: Channels = parse_channels(["msl", "u10m", "v10m", "t2m"])
PANGU_CHANNELS: Channels = PANGU_UPPER + PANGU_SURFACE

# Without the south pole, the rows divide into patches of eight.
FOURCASTNET_GRID = Grid(QUARTER_DEGREE.lat[:-1], QUARTER_DEGREE.lon)
FOURCASTNET_20: Channels = (
    *parse_channels(["u10m", "v10m", "t2m", "sp", "msl", "t850", "u1000", "v1000", "z1000"]),
    *parse_channels(["u850", "v850", "z850", "u500", "v500", "z500", "t500", "z50"]),
    *parse_channels(["r500", "r850", "tcwv"]),
)
FOURCASTNET_26: Channels = (
    *FOURCASTNET_20,
    *parse_channels(["u100m", "v100m", "u250", "v250", "z250", "t250"]),
)
