"""Analysis methods and the observation operators that they use.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
