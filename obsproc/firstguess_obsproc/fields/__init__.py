"""Gridded fields from GRIB, NetCDF and Zarr, and back to GRIB."""

from firstguess_obsproc.fields.archive import Archive, open_archive, read_fields
from firstguess_obsproc.fields.series import Fields
from firstguess_obsproc.fields.write import write_grib

__all__ = ["Archive", "Fields", "open_archive", "read_fields", "write_grib"]
