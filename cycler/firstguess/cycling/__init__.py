"""One cycle, with no files and no clock.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
