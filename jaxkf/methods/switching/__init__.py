"""Filters for a model that switches between modes."""
