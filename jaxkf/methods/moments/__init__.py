"""`MomentFilter` and its parts: nodes, closures, the move, the update and the start."""
