"""Checking that an argument is a set, and reading SciPy's constraint objects."""

import sys
from typing import Any

from .base import Projection, Set
from .box import Box
from .polyhedron import Polyhedron


def as_set(name: str, value: Any) -> Set:
    """`value` itself, or the set that one of SciPy's constraint objects describes."""
    if isinstance(value, Set):
        return value
    if optimize := sys.modules.get("scipy.optimize"):
        one_or_many = lambda bound: bound[0] if bound.shape == (1,) else bound
        if isinstance(value, optimize.Bounds):
            return Box(one_or_many(value.lb), one_or_many(value.ub))
        if isinstance(value, optimize.LinearConstraint):
            return Polyhedron(value.A, value.lb, value.ub)
    raise TypeError(
        f"{name} must be a set such as Box or Polyhedron, got {value!r:.80}. Wrap a function in "
        "Sublevel(function, level), or a nonexpansive mapping in FixedPoints(function)."
    )


def as_projection(name: str, value: Any) -> Set:
    result = as_set(name, value)
    if not isinstance(result, Projection):
        raise TypeError(
            f"{name} must be a set with an exact projection, such as Box, Ball or Simplex, "
            f"got {type(result).__name__}. Put it among the constraints instead."
        )
    return result
