"""A primal-dual interior-point method on the homogeneous embedding of a convex program.

The embedding is Andersen and Ye's (1999), with a quadratic term as in Goulart and Chen's Clarabel (2024).
Steps are Mehrotra's (1992), in the scaling of Nesterov and Todd.
"""

from .method import Newton
from .small import Pivoting

__all__ = ["Newton", "Pivoting"]
