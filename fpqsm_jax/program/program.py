"""A problem as one convex program: minimise f(z) subject to A·z − b in a cone.

A ratio's variables are those of Charnes and Cooper (1962) and Schaible (1974): z = (t·x, t, …), with t
such that the denominator is 1. Lifted variables follow. Nothing is scaled: all numbers are the user's.
"""

import enum
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._core import matrix as matrices
from .._core.arrays import Array, Operand
from .._core.node import walk
from .._core.patterns import library
from ..functions.bound import Bound
from ..problem import Problem
from ..reading.reader import Features
from ..sets.pieces import Opaque
from .assembly import Assembly
from .bends import Balance, Level, Smooth, Where
from .goals import Logarithmic
from .matrix import Hessian, Matrix, padded, placed
from .reading import Limit, Reading, Tangents


class Question(enum.IntEnum):
    """What the program is set to answer. All share one matrix, and so one compiled loop."""

    OPTIMUM = 0
    # The largest t when each inequality is eased by its own size. There is none if the set has a
    # point; otherwise the multipliers are a Farkas certificate that involves few rows.
    FEASIBILITY = 1
    NUMERATOR = 2  # its least value, which says whether it has the sign that the denominator needs


class Local(NamedTuple):
    """The program near one point."""

    matrix: Matrix
    rhs: Array
    value: Array
    gradient: Array
    hessian: Hessian
    stiffness: Array  # of the soft rows, which add stiffness·(row·z)² to the Hessian
    points: list[Any]  # at which each bend was taken
    pulled: Array  # Aᵀλ
    prices: Array  # of the sources, in the Lagrangian


def suits(problem: Problem, x: Array) -> bool:
    """Whether every function has derivatives, and every set more than its mapping."""
    pieces = [piece for member in problem._sets for piece in member._pieces(x)]
    hidden = any(isinstance(node, Bound) and not node.differentiable for node in walk(problem))
    return (
        problem.objective._traits().differentiable
        and not hidden
        and not any(isinstance(p, Opaque) for p in pieces)
    )


class Program:
    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.size, self.dtype, self.xp = problem, len(x), x.dtype, library(x)
        self.reading = reading = Reading(problem, x, getattr(problem, "records", None))
        if not suits(problem, x):
            raise ValueError(
                "Newton needs derivatives of the objective and of every constraint, and this problem has a "
                "subgradient oracle, a black box or FixedPoints. Use Ellipsoid() or the default."
            )
        reader, goal = reading.reader, reading.goal
        self.parts = parts = Assembly(reader)
        self.bounds = [(sign, parts.add(limit)) for sign, limit in reading.bounds]
        add = lambda stated: [(sign, parts.add(limit, not stated.proved)) for sign, limit in stated.limits]
        self.places = [[add(stated) for stated in owned] for owned in reading.sets]
        for stated in (stated for owned in reading.sets for stated in owned):
            if stated.sizing is not None:
                parts.add(Limit(stated.sizing, False), soft=True)
        self.is_ratio, self.curved = goal.bottoms is not None, goal.curved
        self.bends_up, self.bends_down = self._bending(x)
        self.plain_row = self.norm_row = parts.add(Limit(reader.one.reshape(1), True, True), True).start
        cost = goal.tops
        if goal.bottoms is not None:
            mean = reader.compact(goal.bottoms.sum().reshape(1) * (1 / goal.bottoms.size))
            self.norm_row = parts.add(Limit(mean, True, True), True).start
            cost = parts.add_level(goal.tops, goal.bottoms) if goal.tops.size > 1 else cost
        cost = parts.use(cost.reshape(1))
        numerator = parts.use(-goal.bottoms) if goal.is_turned and goal.bottoms is not None else cost
        parts.close(reading.first_of_objective)
        self.cost, self.cones, self.width = parts.coefficients(cost), parts.cones, parts.width
        self.numerator, self.is_turned = parts.coefficients(numerator), goal.is_turned
        self.boxes = [block.box for block in parts.features if isinstance(block, Tangents)]
        self.is_logarithmic = isinstance(self.curved, Logarithmic)
        self.moving = [bend for bend in parts.bends if not isinstance(bend, Balance)]
        self.level = next((bend for bend in self.moving if isinstance(bend, Level)), None)
        self.is_fixed = not (self.moving or self.boxes)  # its matrix is the same at every point
        self.needs_inside = bool(self.boxes) or self.is_logarithmic  # it is evaluated at x itself
        self.is_smooth = self.needs_inside or any(isinstance(bend, Smooth) for bend in self.moving)
        self._operands = parts.operands and parts.operands[0].product(parts.operands[1])

    def _bending(self, x: Array) -> tuple[Array | np.bool_, Array | np.bool_]:
        """Whether the denominators are convex, and whether they are concave."""
        reading = self.reading
        if not self.is_ratio or reading.goal.is_turned:
            return np.False_, np.False_
        if reading.objective_proved:
            up, down = reading.reader.bends(reading.goal.bottoms)  # type: ignore[arg-type]
            return up.all(), down.all()
        seen = self.problem.objective._bending(self.xp.clip(x, *reading.extent))
        return (seen > 0).any(), (seen < 0).any()

    def outer(self, value: Array) -> tuple[Array, Array]:
        """The objective, in the sign that is minimised, where the program's has this value; and its slope."""
        jet = self.reading.goal.outer
        return (value, self.xp.ones_like(value)) if jet is None else jet(value)

    def unit(self, row: int, size: int | None = None) -> np.ndarray:
        return np.eye(1, size or self.cones.size, row, self.dtype)[0]

    def kinds(self, question: Operand) -> tuple[Array, Array]:
        """Which linear rows are inequalities, and which equalities."""
        parts, rows = self.parts, np.arange(self.cones.linear)
        own = self.xp.where(question == Question.OPTIMUM, self.norm_row, self.plain_row)
        live = parts.live & (((rows != self.norm_row) & (rows != self.plain_row)) | (rows == own))
        live = live & ~(parts.optional & (question == Question.FEASIBILITY))
        return live & ~parts.equal, live & parts.equal

    def features(self, z: Array) -> list[Any]:
        return [b.matrix if isinstance(b, Features) else b.box.tangent(z) for b in self.parts.features]

    def data(self, points: list[Any]) -> Array:
        """The entries of the pattern, with each bend taken at its point."""
        return self.xp.asarray(
            self.parts.data([bend.factors(at) for bend, at in zip(self.parts.bends, points)])
        )

    def matrix(self, points: list[Any], features: list[Any]) -> Matrix:
        return Matrix(self.parts.pattern, self.data(points), features, self.width)

    def where(self, z: Array, slack: Array | None, features: list[Any]) -> Where:
        if self._operands is None:
            return Where(z, slack, z[:0])
        return Where(z, slack, self._operands(Matrix.sources_of(features, z)))

    def points(self, at: Where, balances: list[Array], question: Operand) -> list[Any]:
        given, points = iter(balances), []
        for bend in self.parts.bends:
            point = next(given) if isinstance(bend, Balance) else bend.point(at)
            if isinstance(bend, Level):  # for the numerators alone, each denominator is 1
                alone = question == Question.NUMERATOR
                point = self.xp.where(alone, 0, point[0]), self.xp.where(alone, 1, point[1])
            points.append(point)
        return points

    def local(
        self,
        z: Array,
        slack: Array | None,
        dual: Array,
        balances: list[Array],
        question: Operand,
        fixed: Matrix | None = None,
        dense: bool = True,
        factor: Array | None = None,
    ) -> Local:
        """`fixed` is the matrix, if it was made before. Without `dense`, Hessians are only products.

        For a Cobb-Douglas output, the numerator's question is how large `factor`·x can be.
        """
        xp, optimum, points = self.xp, question == Question.OPTIMUM, list[Any]()
        rhs = xp.where(optimum, self.unit(self.norm_row), self.unit(self.plain_row))
        stiffness = np.zeros(self.cones.linear, self.dtype)
        matrix = fixed
        if matrix is None:
            features = self.features(z)
            at = self.where(z, slack, features)
            points = self.points(at, balances, question)
            matrix = self.matrix(points, features)
        for bend, point in zip(self.parts.bends, points):
            if isinstance(bend, Level):
                rhs = rhs + placed(bend.rows, point[0] * point[1], self.cones.size)
            elif isinstance(bend, Smooth):
                stiffness = stiffness + placed(bend.soft, bend.stiffness(point, at, dual), self.cones.linear)
        numerator = self.numerator if factor is None else -padded(factor, len(self.cost))
        cost = xp.where(optimum, self.cost, numerator)
        cost = xp.where(question == Question.FEASIBILITY, -self.unit(self.size, len(self.cost)), cost)
        gradient, pulled = matrix.from_sources(cost), matrix.pull(dual)
        value, hessian = (gradient * z).sum(), Hessian()
        if self.curved is not None and (xp is not np or optimum):
            more, slope, hessian = self.curved.jet(z)
            value, gradient = value + xp.where(optimum, more, 0), gradient + xp.where(optimum, slope, 0)
            if xp is not np:
                hessian = Hessian(*(part if part is None else xp.where(optimum, part, 0) for part in hessian))
        prices = cost - matrix.to_sources(dual) if self.boxes else cost
        return Local(
            matrix,
            rhs,
            value,
            gradient,
            self._with_boxes(hessian, z, prices, dense),
            stiffness,
            points,
            pulled,
            prices,
        )

    def _box_places(self) -> list[tuple[Any, slice]]:
        ends = self.width + np.cumsum([block.size for block in self.parts.features])
        return [
            (b.box, slice(end - b.size, end))
            for b, end in zip(self.parts.features, ends)
            if isinstance(b, Tangents)
        ]

    def _with_boxes(self, hessian: Hessian, z: Array, prices: Array, dense: bool) -> Hessian:
        boxes = self._box_places()
        if not boxes:
            return hessian
        added: Callable[[Iterable[Array]], Array] = lambda terms: functools.reduce(operator.add, terms)
        if not dense:
            product = lambda v: padded(
                added(box.hessian_times(z, prices[own], v) for box, own in boxes), len(z)
            )
            return hessian._replace(product=product)
        total = added(box.hessian(z, prices[own]) for box, own in boxes)
        return hessian._replace(
            dense=total
            if hessian.dense is None
            else total + self.xp.pad(matrices.to_dense(hessian.dense), (0, 1))
        )

    def remainder(
        self, local: Local, start: Array, z: Array, slack: Array, dual: Array, question: Array
    ) -> Array:
        """By how much the Lagrangian at `z` exceeds its tangent from `start`. NaN where it is undefined."""
        total = 0 * z[0]
        if any(isinstance(bend, Smooth) for bend in self.moving):
            at, pairs = self.where(z, slack, local.matrix.features), zip(self.parts.bends, local.points)
            total += sum(bend.remainder(w, at, dual) for bend, w in pairs if isinstance(bend, Smooth))
        if self.is_logarithmic:
            before, slope, _ = self.curved.jet(start)
            excess = self.curved.jet(z)[0] - before - (slope * (z - start)).sum()
            total += self.xp.where(question == Question.OPTIMUM, excess, 0)
        tangents = local.matrix.sources(z) if self.boxes else z
        for box, own in self._box_places():
            excess = (local.prices[own] * (box.values(z) - tangents[own])).sum()
            total += self.xp.where(question == Question.FEASIBILITY, 0, excess)
        return total

    def x(self, z: Array) -> Array:
        """The user's point, exactly within its bounds."""
        return self.xp.clip(z[: self.size] / z[self.size], self.reading.lower, self.reading.upper)
