"""Bridges to other libraries: SciPy, pandas and CVXPY."""
