"""The C back end: a graph printed as C99."""
