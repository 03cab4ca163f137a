"""A problem as conic programs: one for its optimum, and others on the same rows for diagnosis.

A ratio's variables are those of Charnes and Cooper (1962) and Schaible (1974): z = (t·x, t, …), with t such
that the denominator is 1. Lifted variables follow. Without a denominator, t is 1. All numbers are the user's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from .._core import matrix as matrices
from .._core.arrays import Array, Flag, divide
from .._core.node import walk
from .._core.patterns import add_up, library, take
from ..conic import Program, Scales
from ..conic.matrix import Hessian, Matrix, Operator
from ..conic.scaling import Hints, scales_for, scales_of
from ..functions.bound import Bound
from ..problem import Problem
from ..sets.pieces import Opaque
from .assembly import Assembly, Role
from .reading import Limit, Reading
from .worst_ratio import Level, WorstRatioRows


class Task(NamedTuple):
    """What sets one program on the problem's rows apart from another."""

    cost: Array  # of each source
    b: Array
    kept: Array  # the rows that are in force
    is_optimum: Flag  # only then does the objective have its quadratic and logarithmic terms


def suits(problem: Problem, x: Array) -> bool:
    """Whether every function has derivatives, and every set more than its mapping."""
    pieces = [piece for member in problem._sets for piece in member._pieces(x)]
    hidden = any(isinstance(node, Bound) and not node.differentiable for node in walk(problem))
    return (
        problem.objective._traits().differentiable
        and not hidden
        and not any(isinstance(p, Opaque) for p in pieces)
    )


class Reduction:
    """It is pure in the problem's numbers, so JAX can differentiate a program by them."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.size, self.dtype, self.xp = problem, len(x), x.dtype, library(x)
        self.reading = reading = Reading(problem, x, getattr(problem, "records", None))
        self.goal, self.rows = reading.goal, Assembly(reading.reader)
        rows, t = self.rows, reading.reader.one.reshape(1)
        self._t_row = rows.add(Limit(t), Role.SET)
        self.bounds = [(sign, rows.add(limit, Role.SET)) for sign, limit in reading.bounds]
        add = lambda stated: [
            (sign, rows.add(limit, Role.SET if stated.proved else Role.UNREAD_SET))
            for sign, limit in stated.limits
        ]
        self.places = [[add(stated) for stated in owned] for owned in reading.sets]
        for stated in (stated for owned in reading.sets for stated in owned if stated.sizing is not None):
            rows.add(Limit(stated.sizing, False), Role.SIZING)  # type: ignore[arg-type]
        self._unit_row = rows.add(Limit(t, True, True), Role.UNIT)
        self._add_objective()

    def _add_objective(self) -> None:
        goal, rows, reader = self.goal, self.rows, self.reading.reader
        cost, self._normal_row = goal.tops, self._unit_row
        self.constant: Array = np.zeros((), self.dtype)  # of the objective, which the program leaves out
        self.worst: WorstRatioRows | None = None
        if goal.bottoms is None:
            cost, self.constant = replace(cost, constant=np.zeros(1, self.dtype)), cost.constant[0]
        else:
            self.denominators = rows.use(
                goal.bottoms, Role.NUMERATOR if goal.is_reciprocal else Role.DENOMINATOR
            )
            mean = reader.compact(goal.bottoms.sum().reshape(1) * (1 / goal.bottoms.size))
            # As an inequality, a concave numerator known only by its tangents keeps the program convex.
            is_equal = not goal.is_reciprocal or self.reading.is_read(mean)
            self._normal_row = rows.add(Limit(mean, True, is_equal), Role.FORM)
            if goal.tops.size > 1:
                self.worst = WorstRatioRows(rows, goal.tops, self.denominators)
                cost = self.worst.variable
        cost = rows.use(cost.reshape(1), Role.NUMERATOR)
        if goal.log_weights is not None:
            self._log_rows = [rows.add(Limit(part), Role.FORM) for part in (reader.x, reader.one.reshape(1))]
        rows.close()
        self._pattern = rows.pattern if self.worst is None else self.worst.whole_pattern()
        kept = ~rows.having(Role.UNIT) | (goal.bottoms is None)
        self.optimum = Task(rows.coefficients(cost), self._one_at(self._normal_row.rows), kept, np.True_)

    def _one_at(self, rows: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(self.rows.cones.size), rows).astype(self.dtype)

    @property
    def unit_row(self) -> np.ndarray:
        return self._one_at(self._unit_row.rows)

    def at_unit(self, t: Array) -> Task:
        """A worst ratio's optimum with t fixed. With lifted denominators, its own row may leave t free."""
        return self.optimum._replace(b=t * self.unit_row, kept=self.optimum.b == 0)

    @property
    def domain_rows(self) -> np.ndarray:
        """The linear rows that keep x where its functions are defined."""
        places = [self._t_row, *(place for _, place in self.bounds), *getattr(self, "_log_rows", ())]
        return self._one_at(np.concatenate([place.rows for place in places]))[: self.rows.cones.linear] > 0

    @property
    def is_fixed(self) -> bool:
        """Whether a task's program is the same at every iterate."""
        return self.worst is None and not self.rows.black_boxes

    def _features(self, tangents: Sequence[Array]) -> tuple[matrices.Matrix, ...]:
        return *(block.matrix for block in self.rows.features), *tangents

    def program(self, task: Task, tangents: Sequence[Array] = (), level: Level | None = None) -> Program:
        """`tangents` stand for the black boxes. With no `level`, a worst ratio has only numerators."""
        rows, xp, data, b, linear = self.rows, self.xp, self.rows.data, task.b, self.rows.cones.linear
        if self.worst is not None:
            data, b = self.worst.with_level(data, b, level)
        if task.kept is not self.optimum.kept and not rows.having(Role.SET)[linear:].all():
            data = xp.where(take(task.kept, self._pattern.rows), data, 0)  # a cone has no mask
        matrix, kept = Matrix(self._pattern, xp.asarray(data), self._features(tangents)), task.kept[:linear]
        own = lambda part: part if task.is_optimum is np.True_ else xp.where(task.is_optimum, part, 0)
        return Program(
            Hessian(
                *(part if part is None else matrices.entrywise(own, part) for part in self.goal.quadratic)
            ),
            Operator.from_sources_of(matrix.features, xp.asarray(task.cost), rows.width),
            matrix,
            xp.asarray(b),
            xp.asarray(rows.inequality & kept),
            xp.asarray(rows.equality & kept),
            rows.cones,
            None if self.goal.log_weights is None else own(self._log_weights()),
            self.size,
        )

    def _log_weights(self) -> Array:
        """Exponents that sum to just over 1 would give t a negative weight. `objective` makes up for that."""
        weights, rows = self.goal.log_weights, np.concatenate([place.rows for place in self._log_rows])
        assert weights is not None
        return add_up(weights - _still(library(weights).minimum(weights, 0)), rows, self.rows.cones.linear)

    def level_at(self, z: Array, tangents: Sequence[Array]) -> Level | None:
        """With which the program's rows are the tangents of γ·bᵢ − aᵢ at z."""
        return (
            None
            if self.worst is None
            else self.worst.level_at(Operator.sources_of(self._features(tangents), z))
        )

    def _natural_sizes(self, program: Program) -> Array:
        """Where each variable alone would settle under a quadratic, or at which a power's argument is 1."""
        xp, sizes = self.xp, self.xp.ones(self.size, self.dtype)
        if (arguments := program.cones.nonsymmetric_rows).any():
            squared = program.A.operator().entrywise(lambda v: v * v)
            squares = squared.transpose_times(xp.asarray(arguments, self.dtype))
            sizes = xp.where(squares[: self.size] > 0, squares[: self.size] ** -0.5, sizes)
        if self.goal.bottoms is None and not program.P.is_zero:
            settled = xp.abs(divide(program.q, xp.asarray(program.P.entries_on_diagonal(self.rows.width))))[
                : self.size
            ]
            sizes = xp.where(settled > 0, settled, sizes)
        return sizes

    def scales(self, prior: Array | None = None, tangents: Sequence[Array] = ()) -> Scales:
        """`prior` gives the sizes of x where the rows leave them open."""
        rows, program = self.rows, self.program(self.optimum, tangents)
        prior = self._natural_sizes(program) if prior is None else prior
        sizing, limiting = rows.having(Role.SIZING)[: rows.cones.linear], rows.having(Role.SET | Role.SIZING)
        hints = Hints(prior, sizing, limiting, len(rows.lifted), rows.limits_lifted)
        if rows.cones.nonsymmetric_rows.any():  # a power of a size that is too large is far too large
            most = self.xp.maximum(*map(self.xp.abs, self.reading.extent))
            hints = hints._replace(most=self.xp.where(most > 0, most, np.inf))
        found = scales_of(program, hints)
        return found if self.worst is None else self.worst.with_sizes(found)

    def scales_at(self, sizes: Array, tangents: Sequence[Array] = (), level: Level | None = None) -> Scales:
        """For variables of these sizes, up to a common factor."""
        found = scales_for(self.program(self.optimum, tangents), sizes**2)
        return found if self.worst is None else self.worst.with_sizes(found, level)

    def x(self, z: Array) -> Array:
        """The user's point, exactly within its bounds."""
        x, ends = z[: self.size] / z[self.size], (self.reading.lower, self.reading.upper)
        if self.rows.cones.nonsymmetric_rows.any():  # mirrored, as a logarithm may be infinite on the bound
            x = 2 * self.xp.clip(x, *ends) - x
        return self.xp.clip(x, *ends)

    def objective(self, value: Array, t: Array) -> tuple[Array, Array]:
        """The user's objective at this value of the program's, in the minimised sign; and its slope."""
        value, weights = value + self.constant, self.goal.log_weights
        if weights is not None:
            value = value - _still(self.xp.minimum(weights[-1], 0)) * self.xp.log(self.xp.where(t > 0, t, 1))
        return (value, self.xp.ones_like(value)) if self.goal.outer is None else self.goal.outer(value)


def _still(value: Array) -> Array:
    return jax.lax.stop_gradient(value) if isinstance(value, jax.Array) else value
