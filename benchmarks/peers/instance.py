"""A bounded Cobb-Douglas problem as NumPy data, with solver-free checks of an answer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Instance:
    """Maximise scale Π x^exponents / (costs·x + fixed_cost), lower ≤ matrix x ≤ upper, 0 ≤ x ≤ cap.

    The exponents sum to 1, and the matrix, dense or sparse, and its limits are nonnegative.
    """

    scale: float
    exponents: np.ndarray
    costs: np.ndarray
    fixed_cost: float
    matrix: Any
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    cap: float = 100.0

    def problem(self) -> Any:
        import fpqsm_jax as fp

        return fp.Problem(
            fp.CobbDouglas(self.scale, self.exponents, self.costs, self.fixed_cost),
            constraints=[fp.Polyhedron(self.matrix, self.lower, self.upper)],
            domain=fp.Box(0.0, self.cap),
            maximize=True,
        )

    @cached_property
    def row_norms(self) -> np.ndarray:
        return np.sqrt((self.matrix**2).sum(axis=1))

    def cost(self, x: np.ndarray) -> float:
        return self.costs @ x + self.fixed_cost

    def value(self, x: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return self.scale * np.exp(self.exponents @ np.log(np.maximum(x, 0))) / self.cost(x)

    def violation(self, x: np.ndarray) -> float:
        """The worst excess over a limit, relative to the size of that row or to the cap."""
        y, size = self.matrix @ x, self.matrix @ np.abs(x) + 1e-300
        rows = np.maximum(self.lower - y, y - self.upper) / size
        return float(np.max([0.0, rows.max(), -x.min() / self.cap, x.max() / self.cap - 1]))

    def error(self, x: Any, optimum: float) -> float:
        x = np.asarray(x, dtype=float)
        return float(np.maximum(abs(self.value(x) / optimum - 1), self.violation(x)))

    def upper_bound(self, x: np.ndarray, multipliers: np.ndarray) -> float:
        """A value that no feasible point exceeds, whatever the arguments; tight at the optimum.

        `multipliers` are those of the negated efficiency, positive at an upper limit. Adding
        multiples of the constraints to the cost gives prices with prices·x ≤ cost(x) on the feasible
        set, provided that they use up no more than the fixed cost. AM-GM then bounds the output.
        """
        cost = self.cost(x)
        weights = multipliers * cost / self.value(x)
        at_upper, at_lower = weights.clip(min=0), weights.clip(max=0)
        rebated, charges = self.costs + self.matrix.T @ at_lower, self.matrix.T @ at_upper
        at_cap = (self.exponents * cost / self.cap - rebated - charges).clip(min=0)
        used = at_upper @ self.upper + self.cap * at_cap.sum()
        allowed = self.fixed_cost - at_lower @ self.lower
        prices = rebated + (charges + at_cap) * (allowed / used if used > 0 else 0.0)
        if not (prices > 0).all():
            return np.inf
        return self.scale * np.exp(self.exponents @ np.log(self.exponents / prices))


def from_paper(n: int, seed: int = 0) -> Instance:
    import fpqsm_jax as fp

    drawn = fp.paper.bounded(seed, n=n, m=n)
    f, rows = drawn.problem.objective, drawn.problem.constraints[0]
    return Instance(
        float(f.scale),
        np.array(f.exponents),
        np.array(f.unit_costs),
        float(f.fixed_cost),
        np.array(rows.matrix),
        np.array(rows.lower),
        np.array(rows.upper),
        np.array(drawn.starts[0]),
    )
