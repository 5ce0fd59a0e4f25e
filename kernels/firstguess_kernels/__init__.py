"""Tensors to tensors: Triton, compiled CPU and plain reference, side by side.

Private: only the names in `firstguess.__all__` are kept stable.
"""

__all__: list[str] = []
