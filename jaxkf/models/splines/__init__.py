"""Functions that are sums of splines, and their least-squares fit."""
