"""Named sensors, and the one observation that they make together."""
