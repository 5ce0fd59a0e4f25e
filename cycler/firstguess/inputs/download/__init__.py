"""Downloads from public archives.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
