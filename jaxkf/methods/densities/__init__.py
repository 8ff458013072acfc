"""Observations that are not Gaussian: ready densities, a user's own, and their forecasts."""
