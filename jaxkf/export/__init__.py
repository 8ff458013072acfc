"""Saved files, operation counts and C source."""
