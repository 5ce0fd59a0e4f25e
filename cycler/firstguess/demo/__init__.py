"""A small case of simulated weather, in real files."""
