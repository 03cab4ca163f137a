"""A sum's programs, and local optima by the prox-linear method.

Lewis and Wright, "A proximal method for composite minimization" (2016). Numerators, denominators and limits
keep their kinks and cones, and only the quotients and `outer` are linearised.
"""

import functools
from typing import Any

import numpy as np

from ...driver.run import Job
from ...reduce.recording import on_host
from ...reduce.reduction import suits
from ...solution import Multipliers
from ..discrete import Region
from ..programs import Answer, Block, Family, Question
from ..relaxation import Relaxation
from ..search import Search
from . import envelopes
from .envelopes import BOTTOM, HEIGHT, RATIO
from .lifting import Lifting
from .terms import Terms

_STEPS = 200  # it converges linearly, and takes some tens
_DAMPING = 4.0  # the factor by which the proximal weight follows a step's success or failure
_SUFFICIENT = 0.5  # of the predicted gain, for a step to count as a success


class Descent(Relaxation):
    reduction: Lifting

    def __init__(self, job: Job, outer: tuple[Any, Any]) -> None:
        super().__init__(job)
        self.total: Any = self.problem.objective
        values, jet = on_host(outer, np.float64)
        self.terms = Terms(values, jet, self.problem._sign * self.total.weights, job.x.dtype)
        self.columns = self.size + np.arange(4 * self.terms.count).reshape(4, -1)
        self.unit, self.width = self.size + self.columns.size, self.width + self.columns.size

    def _reduced(self, origin: np.ndarray) -> Lifting:
        is_traced = self.problem.objective.numerators.differentiable  # type: ignore[attr-defined]
        limits = self.convex._replace(objective=self.any_point.problem.objective)
        if is_traced and suits(limits, origin):
            lifting = Lifting(self.convex, origin, self.job.x.dtype)
            if lifting.reading.proved:
                return lifting
        raise ValueError(
            "SumOfRatios needs functions that JAX can trace, and constraints that are proved convex. "
            "fp.explain, with another objective, names a constraint that is not."
        )

    def parts(self, x: np.ndarray) -> np.ndarray:
        """a, s, ρ and h at x."""
        tops, bottoms = np.broadcast_arrays(
            self.terms.turn * self.total.numerators(x), self.total.denominators(x)
        )
        return np.array([tops, bottoms, tops / bottoms, self.terms(tops / bottoms)])

    def parts_of(self, answer: Answer) -> np.ndarray:
        assert answer.z is not None
        return answer.z[self.columns] / answer.z[self.unit]

    def _minimised(self, x: np.ndarray) -> Any:
        return self.parts(x)[HEIGHT].sum()

    @functools.cached_property
    def part_sizes(self) -> np.ndarray:
        tops, bottoms = self.reduction.sizes(self.scales)
        heights = np.nan_to_num(
            self.terms.jet(self.terms.turn * tops / bottoms)[1] * tops / bottoms, posinf=0
        )
        return np.array([tops, bottoms, tops / bottoms, np.where(heights > 0, heights, heights.max() or 1)])

    @functools.cached_property
    def family(self) -> Family:
        return self.reduction.family(self.scales, self.part_sizes, self.node_tol, self.eps)

    def cost(self, variable: int, weights: np.ndarray | float) -> np.ndarray:
        cost = np.zeros(len(self.family.base.q))
        cost[self.columns[variable]] = weights
        return cost

    def with_rows(
        self, region: Region, rows: np.ndarray, cutoff: float = np.inf, first_equals: float | None = None
    ) -> Question:
        """The least sum of heights, which is at most `cutoff`. Each term's first row may be an equality."""
        own, flat, count = self.rows.question(region, self.unit), rows.reshape(-1, 5), self.terms.count
        columns = np.tile(np.column_stack([*self.columns, np.full(count, self.unit)]), (len(rows), 1))
        equal = (np.arange(len(flat)) < count) & (first_equals is not None)
        total = np.append(self.columns[HEIGHT], self.unit)[None], np.append(-np.ones(count), cutoff)[None]
        blocks = [
            Block(columns, flat, np.isfinite(flat).all(1), equal, equal * (first_equals or 0.0)),
            Block(*total, np.array([cutoff < np.inf])),
        ]
        return own._replace(blocks=own.blocks + blocks, q=self.cost(HEIGHT, 1))

    def _linearised(self, region: Region, at: np.ndarray, slope: np.ndarray, weight: float) -> Question:
        """With ρ·s linear around a point, and g's slope and a proximal term as the cost. h has no part."""
        _, bottom, ratio, _ = at
        rows = (0, 0, 0, 1, 0), (0, 1, 0, 0, 0), (-1, ratio, bottom, 0, -ratio * bottom)
        question = self.with_rows(
            region, envelopes.filled(envelopes.blank(len(ratio)), *rows), first_equals=0
        )
        # The quotient's error is Δρ·Δs/s, and these two squares bound it.
        spread = np.abs(ratio) + self.part_sizes[RATIO]
        on_ratio, on_bottom = weight * slope / spread, weight * slope * spread / bottom**2
        return question._replace(
            q=self.cost(RATIO, slope - on_ratio * ratio) + self.cost(BOTTOM, -on_bottom * bottom),
            diagonal=self.cost(RATIO, on_ratio) + self.cost(BOTTOM, on_bottom),
        )

    def _descended(self, x: np.ndarray, search: Search) -> tuple[np.ndarray, Answer | None]:
        """A local optimum with x's discrete choice, and the last step's answer. x need not be feasible."""
        region, weight, answer = self.choice_at(x), 1.0, None
        value = self.judge.value(x) if self.judge.is_feasible(x) else np.inf
        for _ in range(_STEPS):
            slope = self.terms.jet((at := self.parts(x))[RATIO])[1]
            if not (np.isfinite(slope + at[RATIO]) & (at[BOTTOM] > 0)).all():
                break
            answer = self.family.solve(self._linearised(region, at, slope, weight), answer)
            if (point := self.point(region, answer.z, self.unit)) is None:
                return x, None
            predicted, gain = (
                slope @ (at - self.parts_of(answer))[RATIO],
                value - (reached := self.judge.value(point)),
            )
            if gain > 0:
                x, value = point, reached
            is_stationary = gain != np.inf and predicted <= self.node_tol * np.abs(at[HEIGHT]).sum()
            if is_stationary or search.seconds_left <= 0:
                break
            weight = weight / _DAMPING if gain >= _SUFFICIENT * predicted else weight * _DAMPING
        return x, answer

    def improve(self, point: np.ndarray, search: Search) -> None:
        search.offer(self._descended(point, search)[0])

    def polished(self, x: np.ndarray, search: Search) -> tuple[np.ndarray, Multipliers | None]:
        x, answer = self._descended(x, search)
        return x, None if answer is None or answer.dual is None else self.rows.multipliers(answer.dual, x)
