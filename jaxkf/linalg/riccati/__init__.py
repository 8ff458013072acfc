"""Steady states of the Riccati equation, in discrete and in continuous time."""
