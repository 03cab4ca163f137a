"""Rules for comparisons, and for the choices between branches that they make."""

import functools
import operator
from typing import Any

import numpy as np

from .._core.arrays import divide
from .._core.patterns import join, library, take
from . import atoms, pending, smooth
from .choices import UnreadableError
from .curved_rules import plain
from .expression import Expression, concatenate
from .walk import Comparison, Origin, Walk, is_constant, pattern, rule

_JUMP = "the branches of the `where` do not differ by a multiple of its condition, so it may jump"
_JUMP_ADVICE = "If it picks the larger or smaller of two functions, write maximum or minimum."


@rule("gt", "ge")
def _greater(walk: Walk, a: Any, b: Any) -> Comparison:
    return Comparison(plain(walk, a) - plain(walk, b))


@rule("lt", "le")
def _less(walk: Walk, a: Any, b: Any) -> Comparison:
    return _greater(walk, b, a)


@rule("not")
def _not(walk: Walk, condition: Comparison) -> Comparison:
    return Comparison(-condition.difference)


@rule("or", "and")
def _combined(walk: Walk, a: Any, b: Any) -> Comparison:
    """With a test for NaN, as in `fmax`, which is never true."""
    condition, other = (a, b) if isinstance(a, Comparison) else (b, a)
    if (
        not is_constant(other)
        or walk.origin(other)
        or (other == (walk.operation.primitive.name == "or")).any()
    ):
        raise UnreadableError("it joins two conditions", _JUMP_ADVICE)
    return condition


@pattern("ne")
def _is_nan(walk: Walk, a: Any, b: Any) -> Any:
    return np.zeros(a.shape, bool) if a is b and isinstance(a, Expression) else None


def _masked(a: Expression, kept: Any) -> Expression:
    flat, xp = library(kept).broadcast_to(kept, a.shape).reshape(-1), library(kept, a.data, a.constant)
    constant = a.constant if a.is_linear else xp.where(flat, a.constant, 0)
    return Expression(a.shape, a.rows, a.sources, xp.where(take(flat, a.rows), a.data, 0), constant)


@rule("select_n")
def _select(walk: Walk, which: Any, *cases: Any) -> Expression:
    options = [walk.expression(case) for case in cases]
    if isinstance(which, Comparison) and (squared := _one_sided_square(walk, which.difference, cases)):
        return squared
    if isinstance(which, Comparison):
        return _where(walk, which.difference, *(plain(walk, option) for option in options))
    if walk.origin(which) == Origin.CODE:
        return concatenate(options).at(which.astype(int) * options[0].size + options[0].positions)
    parts = [_masked(option, which == np.asarray(i, which.dtype)) for i, option in enumerate(options)]
    return sum(parts[1:], parts[0])


def _one_sided_square(walk: Walk, difference: Expression, cases: tuple[Any, ...]) -> Expression | None:
    """where(f < 0, f², 0), as in a semivariance."""
    for case, other, side in ((cases[1], cases[0], 1), (cases[0], cases[1], -1)):
        base = (
            walk.made_by(case, "square")
            or walk.made_by(case, "integer_pow", y=2)
            or walk.made_by(case, "mul")
        )
        if (
            base
            and base[0] is base[-1]
            and is_constant(other)
            and walk.reader.choices.holds(functools.partial(operator.eq, other, 0))
        ):
            kept = _where(walk, difference * side, walk.expression(other), plain(walk, base[0]))
            return pending.product(walk.reader, kept, kept)
    return None


@pattern("mul")
def _switched(walk: Walk, a: Any, b: Any) -> Expression | None:
    """f·(f > 0), f·sign(f) and f·log f."""
    for one, other in ((a, b), (b, a)):
        if isinstance(other, Expression):
            if isinstance(one, Comparison):
                return _where(walk, one.difference, other * 0, plain(walk, other))
            if (inside := walk.made_by(one, "sign", "log")) and inside[0] is other:
                atom = atoms.absolute if walk.made_by(one, "sign") else smooth.x_log_x
                return atom(walk.reader, plain(walk, other))
    return None


def _where(walk: Walk, difference: Expression, otherwise: Expression, chosen: Expression) -> Expression:
    """otherwise + k·max(difference, 0), if the branches differ by k·difference."""
    reader, shape = walk.reader, np.broadcast_shapes(difference.shape, chosen.shape, otherwise.shape)
    step, difference = (chosen - otherwise).broadcast(shape), difference.broadcast(shape)
    used = np.unique(np.concatenate([e.sources[~reader.affine_terms(e)] for e in (step, difference)]))

    def coefficients(e: Expression) -> Any:
        lifted = e.only(~reader.affine_terms(e))
        others = Expression.of(lifted.data).summed(
            lifted.rows * len(used) + np.searchsorted(used, lifted.sources), (e.size, len(used))
        )
        return join([reader.dense(e), others.constant.reshape(others.shape), e.constant[:, None]], 1)

    reader.require_room(step.size * len(used) * 4, "Reading this `where`")
    u, v = coefficients(step), coefficients(difference)
    xp = library(u, v)
    slope = divide(xp.asarray((u * v).sum(1)), xp.asarray((v * v).sum(1)))
    noise = reader.eps**0.75 * (abs(u) + abs(u).max(1, keepdims=True) * reader.eps**0.25)
    reader.choices.forbid(abs(u - slope[:, None] * v) > noise, _JUMP, _JUMP_ADVICE)
    slope = slope.reshape(shape)
    for sign in (1, -1):
        if reader.choices.holds(lambda: ~(sign * slope < 0)):  # noqa: B023
            return atoms.maximum(reader, otherwise * sign, chosen * sign) * sign
    return otherwise + atoms.maximum(reader, difference, reader.constant(0)) * slope
