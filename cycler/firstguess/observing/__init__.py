"""From a state to what was observed.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
