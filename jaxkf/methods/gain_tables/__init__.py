"""Gain tables: their look-up, their design and the search for their breakpoints."""
