"""Rules for the primitives that bend."""

from typing import Any

import numpy as np

from .._core.patterns import library
from . import atoms, pending, quadratics, smooth
from .choices import UnreadableError
from .expression import Expression, concatenate, stack
from .linear_rules import squared_size, times
from .walk import Origin, Unread, Walk, is_constant, pattern, rule


def plain(walk: Walk, value: Any) -> Expression:
    return pending.resolved(walk.reader, walk.expression(value))


def _sign(walk: Walk) -> int:
    return -1 if "min" in walk.operation.primitive.name else 1


@rule("abs")
def _abs(walk: Walk, a: Any) -> Expression:
    return atoms.absolute(walk.reader, plain(walk, a))


@rule("max", "min")
def _either(walk: Walk, a: Any, b: Any) -> Expression:
    sign = _sign(walk)
    for constant, other in ((a, b), (b, a)):  # the `initial` of a reduction
        if is_constant(constant) and walk.reader.choices.holds(lambda: sign * constant == -np.inf):  # noqa: B023
            return other.broadcast(np.broadcast_shapes(np.shape(constant), other.shape))
    return atoms.maximum(walk.reader, plain(walk, a) * sign, plain(walk, b) * sign) * sign


@rule("clamp")
def _clamp(walk: Walk, low: Any, a: Any, high: Any) -> Expression:
    raised = atoms.maximum(walk.reader, plain(walk, low), plain(walk, a))
    return -atoms.maximum(walk.reader, -raised, -plain(walk, high))


def leading(a: Expression, axes: Any) -> Expression:
    """With these axes joined in front."""
    moved = np.moveaxis(a.positions, axes, range(len(axes)))
    return a.at(moved.reshape(-1, *moved.shape[len(axes) :]))


def _ends(walk: Walk, a: Any, axes: Any) -> Expression | None:
    """The first and last of sorted entries, among which is the extreme of any convex function."""
    is_sorted = walk.made_by(a, "eigh") or walk.made_by(a, "sort")
    return a[[0, -1]] if is_sorted and len(a.shape) == len(axes) == 1 else None


@pattern("reduce_max")
def _largest_size(walk: Walk, a: Any) -> Expression | None:
    """The ∞-norm needs no variable for each entry, and the spectral norm no eigenvalue but two."""
    axes, inside, reader = walk.operation.params["axes"], walk.made_by(a, "abs"), walk.reader
    if (matrix := walk.made_by(a, "svd", compute_uv=False)) and isinstance(matrix[0], Expression):
        if len(matrix[0].shape) != 2:
            return None
        block, side = plain(walk, matrix[0]), sum(matrix[0].shape)
        corner = np.arange(side**2).reshape(side, side)[: block.shape[0], block.shape[0] :]
        return atoms.largest_eigenvalue(
            reader, atoms.symmetric(reader, block.summed(corner.ravel(), (side, side)) * 2)
        )
    if not inside or not isinstance(inside[0], Expression) or inside[0].is_complex:
        return None
    if (ends := _ends(walk, inside[0], axes)) is not None:
        return atoms.largest(reader, plain(walk, ends * np.array([-1, 1], reader.dtype)))
    if not reader.is_affine(inside[0]):
        return None
    entries = reader.compact(leading(inside[0], axes))
    top = atoms.largest(reader, concatenate([entries, -entries]).reshape(-1, *entries.shape[1:]), "∞-norm")
    return atoms.never_negative(reader, top)


@rule("reduce_max", "reduce_min")
def _extreme(walk: Walk, a: Expression, *, axes: Any, **_: Any) -> Expression:
    sign, reader = _sign(walk), walk.reader
    if (ends := _ends(walk, a, axes)) is not None:
        return ends[(1 + sign) // 2]
    if len(axes) == len(a.shape) and reader.terms_of(a, pending.Quotients).any():
        return pending.worst(reader, a * sign) * sign
    return atoms.largest(reader, plain(walk, leading(a, axes)) * sign) * sign


@rule("cummax", "cummin")
def _running(walk: Walk, a: Expression, *, axis: int, reverse: bool) -> Expression:
    sign, order = _sign(walk), np.moveaxis(a.positions, axis, 0)[:: -1 if reverse else 1]
    peaks = atoms.running_maximum(walk.reader, plain(walk, a.at(order)) * sign) * sign
    return peaks.at(np.argsort(order.ravel()).reshape(a.shape))


def _sorted(walk: Walk, a: Expression, axis: int) -> Expression:
    last = pending.ordered(walk.reader, a.at(np.moveaxis(a.positions, axis, -1)))
    return last.at(np.moveaxis(last.positions, -1, axis))


def _places(walk: Walk, values: Any, ascending: Expression) -> Unread:
    places = walk.unread("it uses the places of sorted entries")
    places.error.advice, places.ranks = "Use the values that sort gives.", (values, ascending)
    return places


@rule("sort")
def _sort(walk: Walk, a: Any, *others: Any, dimension: int, **_: Any) -> list[Any]:
    ascending = _sorted(walk, walk.expression(a), dimension)
    is_count = lambda v: (
        is_constant(v) and not walk.origin(v) and v.ndim == 1 and (v == np.arange(len(v))).all()
    )
    return [ascending, *(_places(walk, a if is_count(other) else None, ascending) for other in others)]


@rule("top_k")
def _top(walk: Walk, a: Expression, *, k: int, axis: int = -1, **_: Any) -> list[Any]:
    ascending = _sorted(walk, a, axis)
    top = ascending.at(np.take(ascending.positions, -1 - np.arange(k), axis))
    return [top, _places(walk, a, top)]


@rule("eigh")
def _eigenvalues(walk: Walk, a: Expression, *, lower: bool, **_: Any) -> list[Any]:
    triangle = np.tri(a.shape[-1], dtype=bool) == lower
    mirrored = a if a.is_complex else a.at(np.where(triangle, a.positions, a.positions.mT))
    each = mirrored.reshape(-1, *a.shape[-2:])
    values = stack([pending.eigenvalues(walk.reader, each[i]) for i in range(each.shape[0])])
    return [Unread(UnreadableError("it uses eigenvectors")), values.reshape(*a.shape[:-1])]


def _power(walk: Walk, base: Any, exponent: Any) -> Expression:
    reader = walk.reader
    known = float(exponent) if walk.origin(exponent) == Origin.CODE and np.size(exponent) == 1 else None
    inside = walk.made_by(base, "abs")
    if known == 1:
        return base
    if known == 2 and inside and isinstance(inside[0], Expression):
        return squared_size(reader, inside[0])
    if known == 2:
        depth = walk.made_by(base, "sub")
        if depth and (walk.made_by(depth[0], "cummax") or [None])[0] is depth[1]:
            base = atoms.maximum(reader, base, reader.constant(0))  # a drawdown, which intervals cannot sign
        return times(walk, base, base)
    if known == 0.5 and (length := quadratics.square_root(reader, base)) is not None:
        return length
    base = plain(walk, base)
    if known is not None and known.is_integer():  # defined for a negative base too
        if known > 0 and known % 2 == 0:
            base = atoms.absolute(reader, base)
        elif reader.choices.holds(lambda: reader.range(base).upper <= 0):
            return smooth.power(reader, -base, known) * (-1) ** known
        advice = "Bound x with Box so that it cannot."
        reader.choices.forbid(reader.range(base).lower < 0, "the base of the power may change sign", advice)
    return smooth.power(reader, base, exponent)


@rule("pow")
def _pow(walk: Walk, base: Any, exponent: Any) -> Expression:
    if is_constant(exponent):
        return _power(walk, base, exponent)
    if not is_constant(base):
        raise UnreadableError("both its base and its exponent depend on x")
    return smooth.exp(walk.reader, plain(walk, times(walk, exponent, library(base).log(base))))


@rule("integer_pow", "square", "sqrt", "rsqrt")
def _fixed_power(walk: Walk, base: Any, *, y: float = 0, **_: Any) -> Expression:
    exponent = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}.get(walk.operation.primitive.name, y)
    return _power(walk, walk.expression(base), np.asarray(float(exponent)))


@rule("exp", "expm1", "exp2")
def _exp(walk: Walk, a: Any, **_: Any) -> Expression:
    name = walk.operation.primitive.name
    grown = smooth.exp(walk.reader, plain(walk, a) * (float(np.log(2)) if name == "exp2" else 1))
    return grown - walk.reader.constant(int(name == "expm1"))


@rule("cosh")
def _cosh(walk: Walk, a: Any) -> Expression:
    return smooth.exp(walk.reader, stack([plain(walk, a) * sign for sign in (1, -1)])).sum([0]) * 0.5


@rule("log", "log1p")
def _log(walk: Walk, a: Any, **_: Any) -> Expression:
    shift = int(walk.operation.primitive.name == "log1p")
    if shift and (inside := walk.made_by(a, "exp")):
        return smooth.softplus(walk.reader, plain(walk, inside[0]))
    return smooth.log(walk.reader, plain(walk, a) + walk.reader.constant(shift))
