"""Outlier handling around any Gaussian method."""
