"""What NetCDF and Zarr files call each variable."""

from firstguess_obsproc.channels import CARRIED

# CF's standard name, and then those of ERA5, WeatherBench 2, NCEP, MERRA-2, CMIP, wgrib2, GrADS
# and THREDDS.
_NAMES = {
    "z": "geopotential gh hgt zg h geopotential_height",
    "t": "air_temperature temperature air ta tmp",
    "u": "eastward_wind x_wind u_component_of_wind uwnd ua ugrd",
    "v": "northward_wind y_wind v_component_of_wind vwnd va vgrd",
    "q": "specific_humidity shum hus qv spfh",
    "r": "relative_humidity rhum hur rh",
    "w": "lagrangian_tendency_of_air_pressure vertical_velocity omega wap vvel "
    "vertical_velocity_pressure vertical_air_velocity_expressed_as_tendency_of_pressure",
    "vo": "atmosphere_relative_vorticity atmosphere_upward_relative_vorticity vorticity",
    "t2m": "air_temperature 2t 2m_temperature tas",
    "u10m": "eastward_wind 10u u10 10m_u_component_of_wind uas",
    "v10m": "northward_wind 10v v10 10m_v_component_of_wind vas",
    "u100m": "eastward_wind 100u u100 100m_u_component_of_wind",
    "v100m": "northward_wind 100v v100 100m_v_component_of_wind",
    "msl": "air_pressure_at_mean_sea_level air_pressure_at_sea_level mean_sea_level_pressure "
    "prmsl slp psl mslp prmslmsl prmsl_meansealevel pressure_reduced_to_msl_msl",
    "sp": "surface_air_pressure surface_pressure ps psfc pressfc pres_surface pressure_surface",
    "tcwv": "atmosphere_mass_content_of_water_vapor atmosphere_water_vapor_content "
    "total_column_water_vapour pwat pr_wtr prw tqv pwatclm",
    "clwc": "mass_fraction_of_cloud_liquid_water_in_air specific_cloud_liquid_water_content ql",
    "ciwc": "mass_fraction_of_cloud_ice_in_air specific_cloud_ice_water_content qi",
    "d2m": "dew_point_temperature 2d 2m_dewpoint_temperature t2mdew",
    "skt": "surface_temperature skin_temperature ts",
    "sst": "sea_surface_temperature sea_surface_temperature sstk",  # It is WeatherBench 2's too.
    "sic": "sea_ice_area_fraction sea_ice_cover siconc ci frseaice",
    "stl1": "soil_temperature soil_temperature_level_1",
    "stl2": "soil_temperature soil_temperature_level_2",
    "swvl1": "volume_fraction_of_condensed_water_in_soil volumetric_soil_water_layer_1",
    "swvl2": "volume_fraction_of_condensed_water_in_soil volumetric_soil_water_layer_2",
    "sd": "lwe_thickness_of_surface_snow_amount",
    "tcc": "cloud_area_fraction total_cloud_cover",
    "lcc": "low_type_cloud_area_fraction low_cloud_cover",
    "mcc": "medium_type_cloud_area_fraction medium_cloud_cover",
    "hcc": "high_type_cloud_area_fraction high_cloud_cover",
    "tcw": "atmosphere_mass_content_of_water total_column_water",
    "tp06": "lwe_thickness_of_precipitation_amount total_precipitation_6hr",
}
STANDARD_NAMES = {ours: names.split()[0] for ours, names in _NAMES.items()}
VARIABLES = {  # Of two that share a standard name, the first has it.
    name: ours
    for ours, names in reversed(_NAMES.items())
    if ours not in CARRIED
    for name in (ours, *names.split())
}
# A standard name tells no depth, height or period, so it is not enough for these.
CARRIED_NAMES = {name: ours for ours in CARRIED for name in (ours, *_NAMES[ours].split()[1:])}
# Used only where no other name gives the channel.
SUBSTITUTE_NAMES = ("gh", "hgt", "zg", "h", "geopotential_height", "rh", "prmsl", "mslp", "pwat")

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
