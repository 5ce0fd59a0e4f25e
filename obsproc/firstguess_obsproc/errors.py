"""The error that users are meant to read."""


class InputError(Exception):
    """Bad input or configuration. The message names the file, the cause and the remedy."""


class IncompleteError(InputError):
    """Input that is absent, empty or cut short, and so may still be on its way."""
