"""Tables as people save them, read into times and columns of numbers. Nothing here uses JAX."""
