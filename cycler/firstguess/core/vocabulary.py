"""The public names that come from `firstguess_obsproc`. A stub can only name modules of its own."""

from firstguess_obsproc.channels import Channel
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.grid import Grid
from firstguess_obsproc.types.base import Observable, ObsType

__all__ = ["Channel", "Grid", "InputError", "ObsType", "Observable"]
