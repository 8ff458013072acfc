"""Smoothing again along the smoothed path: Gauss and Newton's way to the most probable one."""
