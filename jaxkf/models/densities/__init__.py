"""Noise that is not Gaussian: ready densities of counts, Student's t, and a user's own."""
