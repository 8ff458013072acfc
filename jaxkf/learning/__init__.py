"""Losses, one optimisation loop, `fit` and `tune`."""
