"""Judge: the status, from the original problem alone."""
