"""Likelihoods that are not Gaussian, each of which hands the update a pseudo-observation."""
