"""The nouns: states, restarts, bundles and terrain, and the checks on them.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
