"""Observations to files."""
