"""The errors that users are meant to read."""

from collections.abc import Sequence


class InputError(Exception):
    """Bad input or configuration. The message names the file, the cause and the remedy."""


class IncompleteError(InputError):
    """Input that is absent, empty or cut short, and so may still be on its way."""


def first_and_more(paths: Sequence[object]) -> str:
    """What a message calls several files: "a.grib and 2 more"."""
    return f"{paths[0]}" + (f" and {len(paths) - 1} more" if paths[1:] else "")
