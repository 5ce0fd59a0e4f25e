"""Training of networks, and the bundles that hold them.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
