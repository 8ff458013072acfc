"""Black-box models of a system, from its inputs and outputs."""
