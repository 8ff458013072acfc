"""Users' series, times and labels: checked once, and laid over a model."""
