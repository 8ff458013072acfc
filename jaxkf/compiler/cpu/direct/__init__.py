"""Kernels that Python calls with no XLA in between, for live data."""
