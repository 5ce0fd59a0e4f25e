"""Ensemble-space solves for many small domains at once."""

from firstguess_kernels.local.neighbours import Neighbours
from firstguess_kernels.local.reference import regress, square_root

__all__ = ["Neighbours", "regress", "square_root"]
