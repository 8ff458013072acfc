"""Ways to make a model linear about a belief."""
