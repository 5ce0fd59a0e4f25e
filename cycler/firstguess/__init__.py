"""Cycle raw weather observations into analyses that forecast models can start from."""
