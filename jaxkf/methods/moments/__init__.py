"""The parts of `MomentFilter`: nodes, closures, the move, the update and the start."""
