"""Ensemble Kalman filters: the members, their updates, and the smoother."""
