"""Twin experiments: a known truth, simulated observations and a score.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
