"""A solution as a function of its problem. Each rule returns what it is given, and adds the derivatives.

The value's derivative is the Lagrangian's (the envelope theorem), which needs no linear solve and holds where
x is not unique. The point's comes from linearising the optimality conditions. Each rule is made of
differentiable parts, which gives the higher derivatives.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.arrays import Array, PyTree
from .._core.layout import Layout
from ..conic import Scales
from ..methods.newton import Optimum, Stage
from ..problem import Problem
from ..reduce import diagnosis
from ..reduce.reduction import Reduction
from ..solution import Cause, Status
from .conditions import Conditions
from .least_norm import least_norm
from .undefined import along, is_moving, nan_where

_still = jax.lax.stop_gradient


class Found(NamedTuple):
    optimum: Optimum
    status: Array
    cause: Array
    x: PyTree
    value: Array

    @property
    def is_optimal(self) -> Array:
        return (self.optimum.stage == Stage.OPTIMUM) & (self.status == Status.OPTIMAL)

    @property
    def cannot_gain(self) -> Array:
        return (self.optimum.stage == Stage.NUMERATOR) & (self.cause == Cause.NUMERATOR)

    @property
    def has_failed(self) -> Array:
        """An output that the limits hold at zero has no program's optimum, and does not move."""
        return ~(self.is_optimal | self.cannot_gain | (self.cause == Cause.ZERO_FACTORS))


class Rule:
    def __call__(self, problem: Problem, still: Any) -> PyTree:
        return _given(self, problem, still)

    def result(self, still: Any) -> PyTree:
        raise NotImplementedError

    def tangent(self, problem: Problem, change: Problem, still: Any) -> PyTree:
        raise NotImplementedError


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _given(rule: Rule, problem: Problem, still: Any) -> PyTree:
    return rule.result(still)


@functools.partial(_given.defjvp, symbolic_zeros=True)
def _given_jvp(rule: Rule, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    with jax.default_matmul_precision("highest"):
        return _given(rule, *primals), rule.tangent(primals[0], tangents[0], _still(primals[1]))


@dataclass(frozen=True)
class Undefined(Rule):
    def result(self, still: Array) -> Array:
        return still

    def tangent(self, problem: Problem, change: Problem, still: Array) -> Array:
        return nan_where(lambda: jnp.asarray(True), jnp.zeros_like(still), change)


@dataclass(frozen=True)
class Value(Rule):
    layout: Layout
    may_not_gain: bool = True  # false if it is known that every lane's numerator can

    def result(self, still: Found) -> Array:
        return still.value

    def tangent(self, problem: Problem, change: Problem, still: Found) -> Array:
        exact, reductions = _Root(self.layout, is_for_value=True), list[Reduction]()
        point, _, scales = _root(exact, problem, still.optimum, still.is_optimal, None)

        def lagrangian(moved: Problem) -> Array:
            conditions = Conditions(moved, self.layout, still.optimum._replace(scales=scales))
            reductions.append(conditions.reduction)  # for its structure, which is dear to trace again
            return conditions.value(point)

        tangent, reduction = along(lagrangian, problem, change, still.is_optimal), reductions[0]
        if self.may_not_gain and diagnosis.may_blame_numerator(reduction):
            tangent += self._without_gain(reduction, problem, change, still)
        return nan_where(lambda: still.has_failed, tangent, change)

    def _without_gain(self, reduction: Reduction, problem: Problem, change: Problem, still: Found) -> Array:
        """There x is no optimum of the ratio, so its own motion counts. A vertex of fixed limits has none."""
        limits_move = any(map(is_moving, jax.tree.leaves((change.constraints, change.domain))))
        moves = limits_move or not diagnosis.numerator_is_linear(reduction)
        others = still._replace(status=jnp.full_like(still.status, Status.NOT_QUASICONVEX))

        def value(moved: Problem) -> Array:
            x = self.layout.ravel(Point(self.layout, is_strict=False)(moved, others) if moves else still.x)
            return moved._bind(self.layout, x)._value(x)

        return along(value, problem, change, still.cannot_gain)


@dataclass(frozen=True)
class Point(Rule):
    layout: Layout
    smoothing: float = 0
    is_strict: bool = True  # else a lane that has failed does not move

    def result(self, still: Found) -> PyTree:
        return still.x

    def tangent(self, problem: Problem, change: Problem, still: Found) -> PyTree:
        root, usable, size = _Root(self.layout), still.is_optimal | still.cannot_gain, self.layout.size

        frozen = lambda: Conditions(_still(problem), self.layout, still.optimum)
        mu = frozen().complementarity(self.smoothing) if self.smoothing else None

        def x_of(moved: Problem) -> Array:
            point, _, scales = _root(root, moved, still.optimum, usable, mu)
            z = point[: size + 1] * scales.columns[: size + 1]
            is_attained = usable & (z[size] > 0)
            return jnp.where(is_attained, z[:size], 0) / jnp.where(is_attained, z[size], 1)

        tangent = along(x_of, problem, change, usable)
        return self.layout.unravel(nan_where(lambda: still.has_failed & self.is_strict, tangent, change))


class _Root(NamedTuple):
    """Which solution of the conditions."""

    layout: Layout
    is_for_value: bool = False  # whose first derivative needs no sharper a point than the method's

    def is_sharpened(self, reduction: Reduction) -> bool:
        """Along a curved cone or a logarithm, the method's point is off by the root of the gap."""
        is_curved = bool(reduction.rows.cones.curved) or reduction.goal.log_weights is not None
        return is_curved or not self.is_for_value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(
    root: _Root, problem: Problem, optimum: Optimum, usable: Array, mu: Array | None
) -> tuple[Array, Array, Scales]:
    """The point, which moves so that the conditions hold; the boost that factorises them; and its units."""
    conditions = Conditions(problem, root.layout, optimum, mu, root.is_sharpened)
    if not root.is_sharpened(conditions.reduction):
        return conditions.start(), jnp.zeros_like(optimum.scales.cost), conditions.scales
    return *conditions.solved(usable), conditions.scales


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(root: _Root, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, optimum, usable, mu = primals
    point, boost, scales = _root(root._replace(is_for_value=False), *primals)
    of = lambda moved: Conditions(moved, root.layout, optimum._replace(scales=scales), mu)
    shift = along(lambda moved: of(moved).residual(point), problem, tangents[0], usable)
    conditions = of(problem)
    _, linearised = jax.linearize(conditions.residual, point)
    # Only a fixed program without cones has an inverse that is exact but for its regularisation.
    combines = bool(conditions.reduction.rows.cones.curved) or not conditions.reduction.is_fixed
    solve = lambda side: (
        lambda product, rhs: least_norm(conditions.inverses(point, boost)[side], product, rhs, combines)
    )
    moved = jax.lax.custom_linear_solve(linearised, shift, solve(0), solve(1))
    return (point, boost, scales), (
        jnp.where(usable, -moved, 0),
        *jax.tree.map(jnp.zeros_like, (boost, scales)),
    )
