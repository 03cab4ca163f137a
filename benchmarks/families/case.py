"""A well-scaled problem, its known answer, and the units in which the solver meets it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.families.objectives import Objective
from benchmarks.families.sets import Set
from benchmarks.families.units import Units

# Relative error means nothing at an optimum of zero, so it is taken against this size instead.
SIZE_OF_ZERO = 0.1


@dataclass(frozen=True)
class Case:
    objective: Objective
    constraints: Sequence[Set]
    domain: Set | None
    start: np.ndarray
    due: float | str  # the optimal value, or the name of the right status
    witness: np.ndarray | None = None  # the reference's optimal point, where there is one
    maximize: bool = False
    boundary_start: np.ndarray | None = None
    undefined_start: np.ndarray | None = None
    length: float = 1.0  # violations are relative to the larger of this and x; 0 suits a cone
    apex: np.ndarray | None = None  # a feasible 0/0 point, from which the answer must keep its distance
    float32: bool = False
    units: Units = field(default_factory=Units)
    variant: str = "as drawn"

    @property
    def sets(self) -> list[Set]:
        return [*self.constraints, *([] if self.domain is None else [self.domain])]

    @property
    def x0(self) -> np.ndarray:
        return self.start * self.units.variables

    def problem(self) -> Any:
        import fpqsm_jax as fp  # here, so that drawing and checking cannot depend on the solver

        return fp.Problem(
            self.objective.build(fp, self.units),
            constraints=[part.build(fp, self.units) for part in self.constraints],
            domain=None if self.domain is None else self.domain.build(fp, self.units),
            maximize=self.maximize,
        )

    def value(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            values = self.objective.value(x)
        return float(np.min(values) if self.maximize else np.max(values))

    def error(self, value: float) -> float:
        due = float(self.due)
        return abs(value - due) / (abs(due) or SIZE_OF_ZERO)

    def violation(self, x: np.ndarray) -> float:
        if not np.isfinite(x).all():
            return np.inf
        with np.errstate(all="ignore"):
            excess = np.max([0.0, *(part.excess(x) for part in self.sets)])
            return float(excess / max(np.abs(x).max(), self.length, 1e-300))
