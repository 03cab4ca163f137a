"""Each form of objective as the goal of a program.

A ratio over a norm takes Schaible's (1974) second form: the least squared denominator at a numerator of 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core import matrix as matrices
from .._core.arrays import Array
from .._core.patterns import add_up, library
from ..conic.matrix import Hessian
from ..objectives import CappedNorm, CobbDouglas, LinearFractional, Objective, Quasiconvex, Ratio, WorstRatio
from ..objectives.distance import SquaredDistance
from ..reading import atoms, monotone, pending, quadratics
from ..reading.check import confirm
from ..reading.choices import UnreadableError
from ..reading.expression import Expression
from ..reading.reader import Reader
from ..reading.walk import Walk, read, readable
from .goal import Goal

_DENSE_FORM_UP_TO = 3000  # variables; a larger quadratic form is lifted to a cone
Check = Callable[..., None]
"""(combined, *parts): confirms that these expressions, so combined, are the value that is minimised."""


def goal_of(reader: Reader, objective: Objective, sign: int) -> Goal:
    """Raises `UnreadableError` unless sign·objective is proved quasiconvex."""
    linear = lambda slopes, offset: reader.features(slopes[None]) + reader.constant(offset)
    if type(objective) is LinearFractional:
        if reader.choices.holds(lambda: (objective.q == 0).all() & (objective.q0 > 0)):
            return Goal(linear(objective.p, objective.p0) * (sign / objective.q0))
        return Goal(linear(objective.p, objective.p0) * sign, linear(objective.q, objective.q0))
    nothing, squares = reader.constant([0]), Hessian(diagonal=np.full(reader.size, 2, reader.dtype))
    if type(objective) is CappedNorm:
        return Goal(nothing, quadratic=squares, outer=_capped(objective.cap))
    if type(objective) is SquaredDistance:
        return Goal(linear(-2 * objective.target, (objective.target**2).sum()), quadratic=squares)
    if type(objective) is CobbDouglas:
        cost, exponents = linear(objective.unit_costs, objective.fixed_cost), objective.exponents
        degrees = library(exponents).append(exponents, 1 - exponents.sum())
        return Goal(nothing, cost, log_weights=degrees, outer=_output(objective.scale))
    if type(objective) is Ratio or type(objective) is WorstRatio:
        top, bottom = objective._functions()
        return _ratios(reader, plain(reader, top, sign), plain(reader, bottom), sign)
    if type(objective) is not Quasiconvex or objective.subgradient is not None:
        raise UnreadableError("it is given by its own oracle")
    walk, function = Walk(reader), readable(objective.function)
    node = walk.run(function, reader.x)

    def through(outer: Callable[[Any], Any]) -> Check:
        return lambda combined, *parts: confirm(
            reader, function, *parts, combined=lambda *v: sign * outer(combined(*v))
        )

    def as_written() -> Goal:
        return _scalar(reader, walk.expression(node.value).reshape(1) * sign, sign, through(np.asarray))

    def peeled() -> Goal:
        inner, outer = monotone.inside(walk, node, sign, is_objective=True)
        goal = _scalar(reader, inner, sign, through(outer.values))
        return goal._replace(outer=outer.jet if goal.outer is None else _composed(outer.jet, goal.outer))

    return reader.choices.first_of(as_written, peeled)


def plain(reader: Reader, function: Any, sign: int = 1) -> Expression:
    """sign·function, for one side of a ratio. A quadratic form of traced numbers is taken to bend up."""
    values = pending.resolved(reader, read(reader, function, reader.x) * sign)
    confirm(reader, function, values, combined=lambda v: sign * v)
    return values


def _composed(outer: monotone.Jet, inner: monotone.Jet) -> monotone.Jet:
    def jet(v: Array) -> tuple[Array, Array]:
        middle, slope = inner(v)
        value, rate = outer(middle)
        return value, rate * slope

    return jet


def _capped(cap: Array) -> monotone.Jet:
    def jet(square: Array) -> tuple[Array, Array]:
        xp = library(square, cap)
        length = xp.sqrt(xp.maximum(square, 0))
        return xp.minimum(length, cap), xp.where((length > 0) & (length < cap), 0.5 / length, 0)

    return jet


def _output(scale: Array) -> monotone.Jet:
    def jet(v: Array) -> tuple[Array, Array]:
        value = library(v, scale).exp(library(scale).log(scale) - v)
        return -value, value

    return jet


def _negative_inverse_root(v: Array) -> tuple[Array, Array]:
    value = library(v).maximum(v, 0) ** -0.5
    return -value, value**3 / 2


def _scalar(reader: Reader, value: Expression, sign: int, check: Check) -> Goal:
    def convex() -> Goal:
        goal = _convex(reader, pending.resolved(reader, value), sign)
        check(np.asarray, goal.tops)
        return goal

    if not pending.is_fraction(reader, value):
        attempt = reader.choices.attempt
        if goal := attempt(lambda: _quadratic(reader, value, sign, check)) or attempt(convex):
            return goal
    tops, bottoms = pending.as_quotients(reader, value)
    check(lambda a, b: (a / b).max(0), tops, bottoms)
    return _ratios(reader, tops, bottoms, sign)


def _convex(reader: Reader, value: Expression, sign: int, name: str = "function") -> Goal:
    reader.require_convex(value, f"the {name} is not {'convex' if sign > 0 else 'concave'}")
    return Goal(value.reshape(-1))


def numerators(reader: Reader, tops: Expression, sign: int) -> Expression:
    return reader.compact(_convex(reader, tops, sign, "numerator").tops)


def denominators(reader: Reader, bottoms: Expression) -> Expression:
    up, down = reader.bends(bottoms)
    reader.choices.forbid(up & down, "the denominator is neither convex nor concave")
    return bottoms.reshape(-1)


def _ratios(reader: Reader, tops: Expression, bottoms: Expression, sign: int) -> Goal:
    return ratio_form(reader, numerators(reader, tops, sign), denominators(reader, bottoms))


def ratio_form(reader: Reader, tops: Expression, bottoms: Expression) -> Goal:
    shape = (max(tops.size, bottoms.size),)
    if not len(bottoms.rows) and reader.choices.holds(lambda: bottoms.constant > 0):
        return Goal(atoms.largest(reader, tops * (1 / bottoms.constant)).reshape(1))
    if tops.size == 1 and (gram := _squared_norm(reader, bottoms)) is not None:
        has_apex = not reader.choices.holds(lambda: gram[-1, -1] == 0)
        quadratic = Hessian(dense=2 * gram)
        return Goal(reader.constant([0]), -tops, quadratic, None, _negative_inverse_root, True, has_apex)
    return Goal(tops.broadcast(shape), reader.compact(bottoms).broadcast(shape))


def _squared_norm(reader: Reader, value: Expression) -> Array | None:
    """Q, if the value is √((x, 1)ᵀQ(x, 1))."""
    if value.size != 1 or len(value.rows) != 1 or reader.size > _DENSE_FORM_UP_TO:
        return None
    gram = getattr(next(reader.by_block(value))[0], "gram", None)
    if gram is None or not reader.choices.holds(lambda: (value.constant == 0) & ~(value.data <= 0)):
        return None
    return gram() * value.data[0] ** 2


def _quadratic(reader: Reader, value: Expression, sign: int, check: Check) -> Goal:
    """A quadratic objective goes into the Newton system as it is."""
    size, terms = reader.size, reader.terms_of(value, quadratics.Products)
    if not terms.any():
        raise UnreadableError("")
    products, rest = value.only(terms).reshape(), pending.resolved(reader, value.without(terms))
    left, right = quadratics.operands(reader, products)
    if left is right and (left.counts == 1).all() and (left.sources < size).all():
        weights, slope, offset = products.data, left.data, left.constant
        matrix, linear = (add_up(2 * weights * slope * v, left.sources, size) for v in (slope, offset))
        reader.choices.forbid(matrix < 0, "the quadratic form is not positive semidefinite")
        constant = (weights * offset**2).sum()
    elif size <= _DENSE_FORM_UP_TO:
        whole = quadratics.form(reader, products)
        matrix, linear, constant = 2 * whole[:size, :size], 2 * whole[size, :size], whole[size, size]
        quadratics.factor(reader, matrix, reader.eps**0.5)
    else:
        raise UnreadableError("")
    tops = _convex(reader, rest, sign).tops + reader.features(linear[None]) + reader.constant(constant)
    check(
        lambda v, x: v + (x * (matrix @ x if matrix.ndim > 1 else matrix[:, None] * x)).sum(0) / 2,
        tops,
        reader.x,
    )
    quadratic = (
        Hessian(diagonal=matrix) if matrix.ndim == 1 else Hessian(dense=matrices.sparse_if_cheaper(matrix))
    )
    return Goal(tops, quadratic=quadratic)
