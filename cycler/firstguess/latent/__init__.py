"""Analyses in the latent space of a trained network.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
