"""How large errors are, and what shapes they have.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
