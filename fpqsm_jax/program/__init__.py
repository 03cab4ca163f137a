"""Form and recover: a problem as one convex program, and its answer in the user's terms."""
