"""Other solvers in their best form, and one function for each workload that they are timed on."""
