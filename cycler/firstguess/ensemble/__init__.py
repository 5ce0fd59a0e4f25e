"""The ensemble: its perturbations, its forecast and the upkeep of its spread.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
