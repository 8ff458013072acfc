"""Steady states of the Riccati and Lyapunov equations."""
