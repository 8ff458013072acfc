"""Methods that keep the states within a model's `bounds`."""
