"""Filters and solvers.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
