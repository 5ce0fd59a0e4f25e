"""What NetCDF and Zarr files call each variable, and the units that they give it."""

from __future__ import annotations

STANDARD_NAMES = {
    "z": "geopotential",
    "t": "air_temperature",
    "u": "eastward_wind",
    "v": "northward_wind",
    "q": "specific_humidity",
    "r": "relative_humidity",
    "w": "lagrangian_tendency_of_air_pressure",
    "vo": "atmosphere_relative_vorticity",
    "t2m": "air_temperature",
    "u10m": "eastward_wind",
    "v10m": "northward_wind",
    "u100m": "eastward_wind",
    "v100m": "northward_wind",
    "msl": "air_pressure_at_mean_sea_level",
    "sp": "surface_air_pressure",
    "tcwv": "atmosphere_mass_content_of_water_vapor",
    "clwc": "mass_fraction_of_cloud_liquid_water_in_air",
    "ciwc": "mass_fraction_of_cloud_ice_in_air",
    "d2m": "dew_point_temperature",
    "skt": "surface_temperature",
    "sst": "sea_surface_temperature",
    "sic": "sea_ice_area_fraction",
    **dict.fromkeys(("stl1", "stl2"), "soil_temperature"),
    **dict.fromkeys(("swvl1", "swvl2"), "volume_fraction_of_condensed_water_in_soil"),
    "sd": "lwe_thickness_of_surface_snow_amount",
    "tcc": "cloud_area_fraction",
    "lcc": "low_type_cloud_area_fraction",
    "mcc": "medium_type_cloud_area_fraction",
    "hcc": "high_type_cloud_area_fraction",
    "tcw": "atmosphere_mass_content_of_water",
    "tp06": "lwe_thickness_of_precipitation_amount",
}

# CF's, and those of ERA5, WeatherBench 2, NCEP, MERRA-2, CMIP, wgrib2, GrADS and THREDDS.
_ALIASES = {
    "z": "geopotential gh hgt zg h geopotential_height",
    "t": "air_temperature temperature air ta tmp",
    "u": "eastward_wind x_wind u_component_of_wind uwnd ua ugrd",
    "v": "northward_wind y_wind v_component_of_wind vwnd va vgrd",
    "q": "specific_humidity shum hus qv spfh",
    "r": "relative_humidity rhum hur rh",
    "w": "lagrangian_tendency_of_air_pressure vertical_velocity omega wap vvel "
    "vertical_velocity_pressure vertical_air_velocity_expressed_as_tendency_of_pressure",
    "vo": "atmosphere_relative_vorticity atmosphere_upward_relative_vorticity vorticity",
    "t2m": "2t 2m_temperature tas",
    "u10m": "10u u10 10m_u_component_of_wind uas",
    "v10m": "10v v10 10m_v_component_of_wind vas",
    "u100m": "100u u100 100m_u_component_of_wind",
    "v100m": "100v v100 100m_v_component_of_wind",
    "msl": "air_pressure_at_mean_sea_level air_pressure_at_sea_level mean_sea_level_pressure "
    "prmsl slp psl mslp prmslmsl prmsl_meansealevel pressure_reduced_to_msl_msl",
    "sp": "surface_air_pressure surface_pressure ps psfc pressfc pres_surface pressure_surface",
    "tcwv": "atmosphere_mass_content_of_water_vapor atmosphere_water_vapor_content "
    "total_column_water_vapour pwat pr_wtr prw tqv pwatclm",
}
VARIABLES = {name: ours for ours, names in _ALIASES.items() for name in (ours, *names.split())}
# Used only where no other name gives the channel.
SUBSTITUTE_NAMES = ("gh", "hgt", "zg", "h", "geopotential_height", "rh", "prmsl", "mslp", "pwat")

# ERA5's names, WeatherBench 2's and MERRA-2's. A standard name tells no depth, height or period.
_CARRIED_ALIASES = {
    "clwc": "specific_cloud_liquid_water_content ql",
    "ciwc": "specific_cloud_ice_water_content qi",
    "d2m": "2d 2m_dewpoint_temperature t2mdew",
    "skt": "skin_temperature ts",
    "sst": "sea_surface_temperature sstk",
    "sic": "sea_ice_cover siconc ci frseaice",
    "stl1": "soil_temperature_level_1",
    "stl2": "soil_temperature_level_2",
    "swvl1": "volumetric_soil_water_layer_1",
    "swvl2": "volumetric_soil_water_layer_2",
    "sd": "",
    "tcc": "total_cloud_cover",
    "lcc": "low_cloud_cover",
    "mcc": "medium_cloud_cover",
    "hcc": "high_cloud_cover",
    "tcw": "total_column_water",
    "tp06": "total_precipitation_6hr",
}
CARRIED_NAMES = {
    name: ours for ours, names in _CARRIED_ALIASES.items() for name in (ours, *names.split())
}

OROGRAPHY_NAMES = {
    *("orog", "orography", "surface_altitude", "hsurf", "hgtsfc", "hgt_surface", "hgt_sfc"),
    *("phis", "surface_geopotential", "geopotential_at_surface", "geopotential_height_surface"),
}
OCEAN_NAME = "frocean"  # of MERRA-2, whose FRLAND leaves out the ice sheets
LAND_NAMES = {
    *("lsm", "land", "landsfc", "land_surface", "landmask", "land_sea_mask", "land_binary_mask"),
    *("land_area_fraction", "landfrac", "sftlf", "fr_land", "land_cover_0__sea_1__land_surface"),
    OCEAN_NAME,
}
