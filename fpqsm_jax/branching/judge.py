"""What a search asks of the user's own problem, about a point as it would be returned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..conic import Settings
from ..problem import Problem
from ..verdict.points import is_feasible

LOOSEST = 1e-8  # of a node's tolerance, whatever tol is: a whole unit too many may be within a rougher one


class Judge(NamedTuple):
    convex: Problem | None  # None if a set is a mapping, whose fixed points only an ordinary solve knows
    objective: Callable[[np.ndarray], Any]  # in the sign that is minimised
    sign: int
    sizes: np.ndarray  # typical ones, of x
    tol: float
    dtype: np.dtype

    def as_returned(self, x: np.ndarray) -> np.ndarray:
        return x.astype(self.dtype).astype(float)

    def value(self, x: np.ndarray) -> float:
        return float(self.objective(self.as_returned(x)))

    def is_feasible(self, x: np.ndarray) -> bool:
        """In the convex sets."""
        if self.convex is None:
            return False
        tol = np.asarray(min(self.tol, LOOSEST) + Settings.rounding * float(np.finfo(self.dtype).eps))
        return bool(is_feasible(self.convex, self.as_returned(x), Settings.smallest_share * self.sizes, tol))
