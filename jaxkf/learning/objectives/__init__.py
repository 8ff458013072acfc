"""What `fit` and `tune` minimise."""
