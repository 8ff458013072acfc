"""Simulation, and what can be measured with it."""
