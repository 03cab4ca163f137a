"""Values that are convex only in some combinations: products, quotients and sorted entries.

They stay sources of their own while linear operations combine them, and become atoms when used.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.arrays import Array, magnitude
from .._core.patterns import add_up, library, take
from . import atoms, means, quadratics, signs, smooth
from .blocks import Block, Definition, Pending, Range
from .choices import UnreadableError
from .expression import Expression, concatenate, stack
from .quadratics import Products, operands
from .reader import Reader

_MOST_SUMS = 64  # of largest entries in one expression; each is a copy of the scenarios
_ORDER_ADVICE = "Use the mean of the worst entries (expected shortfall) in place of a quantile."


@dataclass(eq=False)
class Quotients(Pending):
    """left/right, where right is not negative."""


@dataclass(eq=False)
class Ordered(Block):
    """Each row of `values` in ascending order, or the eigenvalues of the one matrix that it is."""

    values: Any = None
    length: int = 0
    spectral: bool = False


@dataclass(eq=False)
class Worst(Block):
    """The largest of some quotients."""

    quotients: Any = None


def worst(reader: Reader, quotients: Expression) -> Expression:
    quotients = quotients.reshape(-1)
    return reader.add(
        Worst(1, None, quotients, definition=Definition(lambda v: v.max(0), (quotients,)))
    ).reshape()


def _largest(reader: Reader, value: Expression) -> Expression:
    tops = [atoms.largest(reader, resolved(reader, block.quotients)) for block, _ in reader.by_block(value)]
    places = np.unique(value.sources, return_inverse=True)[1]
    return (concatenate(tops).at(places) * value.data).summed(value.rows, value.shape)


def product(reader: Reader, a: Expression, b: Expression) -> Expression:
    if a.is_complex or b.is_complex:
        (p, q), (r, s) = ((v.map(lambda d: d.real), v.map(lambda d: d.imag)) for v in (a, b))
        real = product(reader, p, r) - product(reader, q, s)
        return real + (product(reader, p, s) + product(reader, q, r)) * np.complex64(1j)
    shape, same = np.broadcast_shapes(a.shape, b.shape), a is b
    a = resolved(reader, a).broadcast(shape)
    b = a if same else resolved(reader, b).broadcast(shape)

    def reach() -> Range:
        first, second = reader.range(a), reader.range(b)
        xp = library(*first, *second)
        corners = xp.stack([xp.where((u == 0) | (v == 0), 0, u * v) for u in first for v in second])
        return Range(xp.fmax(corners.min(0), 0) if same else corners.min(0), corners.max(0))

    return reader.add(Products(a.size, reach, a, b, definition=Definition(np.multiply, (a, b)))).reshape(
        *shape
    )


def quotient(reader: Reader, a: Expression, b: Expression) -> Expression:
    shape = np.broadcast_shapes(a.shape, b.shape)
    b = resolved(reader, b)
    if reader.choices.holds(lambda: reader.range(b).upper <= 0):
        a, b = -a, -b
    reason, advice = "the divisor may change sign", "Bound x with Box so that it cannot, or use Ratio."
    signs.require_nonnegative(reader, b, reason, advice)
    a, b = a.broadcast(shape), b.broadcast(shape)

    def reach() -> Range:
        lower, upper = reader.range(a)
        xp, zero = library(lower, upper), np.zeros(shape, reader.dtype)
        return Range(xp.where(lower < 0, -np.inf, zero), xp.where(upper > 0, np.inf, zero))

    return reader.add(Quotients(a.size, reach, a, b, definition=Definition(np.divide, (a, b)))).reshape(
        *shape
    )


def ordered(reader: Reader, values: Expression) -> Expression:
    """Sorted along the last axis."""
    rows = reader.compact(resolved(reader, values)).reshape(-1, values.shape[-1])

    def reach() -> Range:
        lower, upper = reader.range(rows)
        zeros = np.zeros(rows.shape, reader.dtype)
        return Range(lower.min(1, keepdims=True) + zeros, upper.max(1, keepdims=True) + zeros)

    value = Definition(lambda v: np.sort(v, 1), (rows,), coupled=True)
    return reader.add(Ordered(rows.size, reach, rows, rows.shape[1], definition=value)).reshape(*values.shape)


def eigenvalues(reader: Reader, matrix: Expression) -> Expression:
    side = matrix.shape[0]
    matrix = atoms.symmetric(reader, resolved(reader, matrix))
    value = Definition(lambda m: atoms.spectrum(m)[:: matrix.shape[0] // side], (matrix,), coupled=True)
    return reader.add(Ordered(side, None, matrix, side, True, definition=value))


def as_quotients(reader: Reader, value: Expression) -> tuple[Expression, Expression]:
    """Numerators and denominators, if each entry is one quotient plus a constant."""
    if value.size == len(value.rows) == 1 and reader.terms_of(value, Worst).all():
        reader.choices.forbid(value.data < 0, "the best of several quotients is not quasiconvex")
        value = next(reader.by_block(value))[0].quotients * value.data + Expression.of(value.constant)
    if not ((value.counts == 1).all() and reader.terms_of(value, Quotients).all()):
        raise reader.choices.refusal or UnreadableError("it is neither convex nor one quotient")
    tops, bottoms = operands(reader, value)
    tops = tops * value.data + (
        reader.constant(0) if reader.choices.holds(lambda: value.constant == 0) else bottoms * value.constant
    )
    return resolved(reader, tops), bottoms


def is_fraction(reader: Reader, value: Expression) -> bool:
    """Whether each entry is one quotient of affine functions that both vary, or the largest of some."""
    if value.size == len(value.rows) == 1 and reader.terms_of(value, Worst).all():
        value = next(reader.by_block(value))[0].quotients
    if not ((value.counts == 1).all() and reader.terms_of(value, Quotients).all()):
        return False
    return all(len(side.rows) and reader.is_affine(side) for side in operands(reader, value))


def resolved(reader: Reader, value: Expression) -> Expression:
    """The same in terms of x and lifted variables alone."""
    if not reader.terms_of(value, Pending).any():
        return _resolved(reader, value)
    if (plain := reader.choices.attempt(lambda: _resolved(reader, value))) is not None:
        return plain
    refusal, given = reader.choices.refusal, value
    for block, _ in reader.by_block(given):
        if isinstance(block, Pending):
            other = block.otherwise()
            value = value if other is None else reader.substituted(value, block, other)
    if value is given:
        raise refusal or UnreadableError("")
    return _resolved(reader, value)


def _resolved(reader: Reader, value: Expression) -> Expression:
    for kind, resolve in (
        (Worst, _largest),
        (Quotients, _divided),
        (Products, quadratics.lifted),
        (Ordered, _ranked),
    ):
        if (terms := reader.terms_of(value, kind)).any():
            if value.is_complex:
                parts = (resolved(reader, value.map(part)) for part in (lambda v: v.real, lambda v: v.imag))
                return next(parts) + next(parts) * np.complex64(1j)
            try:
                value = value.without(terms) + resolve(reader, value.only(terms))
            except UnreadableError as error:
                error.operation = error.operation or next(reader.by_block(value.only(terms)))[0].operation
                raise
    return value


def _divided(reader: Reader, value: Expression) -> Expression:
    """A number or a sum of squares over a concave function, or (k·b + c)/b, which is k + c/b."""
    parts = []
    for _, terms in reader.by_block(value):
        part = value.only(terms)
        tops, bottoms = operands(reader, part)
        if not len(tops.rows):
            each = means.raised(reader, bottoms, -1.0) * tops.constant
        elif reader.terms_of(tops, Products).all():
            each = quadratics.over(reader, tops, bottoms)
        else:
            reason, advice = "a quotient is used inside a larger function", "Use Ratio or WorstRatio."
            slope, offset = signs.affine_in(reader, tops, bottoms, reason, advice)
            if not (np.array_equal(tops.sources, bottoms.sources) and (bottoms.counts == 1).all()):
                reader.choices.forbid(slope != slope, reason, advice)  # traced rows are seldom parallel
            each = smooth.power(reader, bottoms, -1.0) * offset + reader.constant(slope)
        parts.append((each * part.data).summed(part.rows, part.shape))
    return sum(parts[1:], parts[0])


def _ranked(reader: Reader, value: Expression) -> Expression:
    rows, parts = [], []
    for block, terms in reader.by_block(value):
        part = value.only(terms)
        groups, ranks = np.divmod(part.sources - block.start, block.length)
        pairs = np.unique(np.c_[part.rows, groups], axis=0)
        if len(pairs) > _MOST_SUMS:
            raise UnreadableError(
                "sorted entries are used one by one", "Sum the largest or smallest few first."
            )
        for row, group in pairs:
            chosen = np.flatnonzero((part.rows == row) & (groups == group))
            rows.append(row)
            parts.append(_weighted(reader, block, group, ranks[chosen], take(part.data, chosen)))
    return concatenate(parts).summed(np.array(rows), value.shape)


def _weighted(reader: Reader, block: Ordered, group: int, ranks: np.ndarray, data: Array) -> Expression:
    """Σ weights·sorted, as sums of largest entries with the weights' rises as coefficients."""
    size, values = block.length, block.values if block.spectral else block.values[group]
    if ranks[0] == 0 and ranks[-1] < size - 1:  # the smallest entries are the largest of the negated ones
        values, ranks, data = -values, size - 1 - ranks[::-1], -data[::-1]
    weights, used = add_up(data, ranks, size), np.isin(np.arange(size), ranks)
    rises = weights[1:] - weights[:-1]
    edges = used[1:] != used[:-1]
    steps = reader.choices.decide(lambda: tuple(np.flatnonzero(edges | (magnitude(rises) > 0)).tolist()))
    reader.choices.forbid((magnitude(rises) > 0) & ~np.isin(np.arange(size - 1), steps), "")
    if len(steps) > _MOST_SUMS:
        raise UnreadableError("the sorted entries have too many different weights")
    if not block.spectral:
        whole, top = values.sum, lambda count: atoms.sum_of_largest(reader, values, count)
    else:
        copies = values.shape[0] // size
        whole = lambda: values.at(np.diagonal(values.positions)).sum() * (1 / copies)
        top = lambda count: _extreme(reader, values, count, size, whole)
    parts = [top(size - 1 - step) * rises[step] for step in steps]
    parts += [whole() * weights[0]] if used[0] else []
    result = stack(parts).sum()
    if len(steps) > 1:
        up, down = reader.bends(result)
        reader.choices.forbid(
            up & down, "a sorted entry from the middle is neither convex nor concave", _ORDER_ADVICE
        )
    return replace(result, shape=(1,))


def _extreme(reader: Reader, matrix: Expression, count: int, side: int, trace: Any) -> Expression:
    if count == 1:
        return atoms.largest_eigenvalue(reader, matrix)
    if count == side - 1:
        return trace() + atoms.largest_eigenvalue(reader, -matrix)
    raise UnreadableError("an eigenvalue other than the least or the largest is used")
