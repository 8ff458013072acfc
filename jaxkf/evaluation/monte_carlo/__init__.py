"""`monte_carlo`: methods compared on the same simulated runs."""
