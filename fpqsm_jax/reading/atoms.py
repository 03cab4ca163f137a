"""Convex functions as new variables in cones: the graph implementations of Grant and Boyd (2008).

Each new variable lies above its function. So the lifted program is a relaxation whatever the signs,
and is exact when the rules of disciplined convex programming hold, which each atom checks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.matrix import cross
from .._core.patterns import join, library, take
from . import domains
from .blocks import Definition, Lifted, Range
from .expression import Expression, concatenate, stack
from .reader import Cone, Reader

_NOT_CONVEX = "a maximum is taken of a function that is not convex, or a minimum of one that is not concave"
_CLIP_ADVICE = (
    "A function clipped on both sides is neither: clip one side, and bound the other with a constraint."
)


def lift(
    reader: Reader,
    name: str,
    shape: tuple[int, ...],
    reach: Callable[[], Range] | None,
    definition: Definition | None = None,
) -> tuple[Expression, list]:
    """New variables, and the list to which their limits go."""
    block = Lifted(int(np.prod(shape)), reach, name, definition=definition)
    return reader.add(block).reshape(*shape), block.limits


def _magnitudes(ends: Range) -> Range:
    """Here and in other ranges, `fmax` keeps a known lower bound beside one that is traced."""
    xp = library(*ends)
    return Range(xp.fmax(xp.maximum(ends.lower, -ends.upper), 0), xp.maximum(-ends.lower, ends.upper))


def of_one_sign(shape: tuple[int, ...], dtype: np.dtype, sign: int = 1) -> Callable[[], Range]:
    return lambda: Range(*(np.zeros(shape, dtype), np.full(shape, sign * np.inf, dtype))[::sign])


def masked(values: Expression, kept: Array) -> Expression:
    """With 0 in the other entries, whatever they held."""
    flat, xp = (
        library(kept).broadcast_to(kept, values.shape).reshape(-1),
        library(kept, values.data, values.constant),
    )
    constant = values.constant if values.is_linear else xp.where(flat, values.constant, 0)
    data = xp.where(take(flat, values.rows), values.data, 0)
    return Expression(values.shape, values.rows, values.sources, data, constant)


def margin(reader: Reader, top: Expression, values: Expression) -> tuple[Expression, Any]:
    """top − values, and which entries count. Where a mask has set a value to −∞, the first is 1."""
    gap = top - values
    if reader.choices.holds(lambda: values.constant != -np.inf):
        return gap, None
    kept = (gap.constant < np.inf).reshape(gap.shape)
    return masked(gap, kept) + reader.constant(~kept), kept


def _above(reader: Reader, top: Expression, values: Expression) -> Cone:
    return Cone("nonnegative", margin(reader, top, values)[0])


def largest(reader: Reader, options: Expression, name: str = "maximum") -> Expression:
    """The maximum along the first axis."""
    if len(options.positions) == 1:
        return options[0]
    options = reader.compact(options)
    reader.require_convex(options, _NOT_CONVEX, _CLIP_ADVICE)
    reach = lambda: Range(*(e.max(0) for e in reader.range(options)))
    top, limits = lift(reader, name, options.shape[1:], reach, Definition(lambda v: v.max(0), (options,)))
    limits.append(_above(reader, top, options))
    return top


def maximum(reader: Reader, a: Expression, b: Expression) -> Expression:
    shape = np.broadcast_shapes(a.shape, b.shape)
    a, b = reader.compact(a), reader.compact(b)
    for first, second in ((a, b), (b, a)):
        is_larger = lambda: reader.range(first).lower >= reader.range(second).upper  # noqa: B023
        if reader.choices.holds(is_larger) and domains.is_defined(reader, second):
            return first.broadcast(shape)
    both = a.broadcast(shape), b.broadcast(shape)
    for option in both:
        reader.require_convex(option, _NOT_CONVEX, _CLIP_ADVICE)

    def reach() -> Range:
        lower, upper = reader.range(stack(both))
        return Range(library(lower).fmax(*lower), upper.max(0))

    top, limits = lift(reader, "maximum", shape, reach, Definition(np.maximum, both))
    limits += [_above(reader, top, option) for option in both]
    return top


def absolute(reader: Reader, value: Expression) -> Expression:
    if value.is_complex:
        return norm(reader, stack([reader.real_part(value), value.map(lambda v: v.imag)]), "modulus")
    value = reader.compact(value)
    for signed in (value, -value):
        if reader.choices.holds(lambda: reader.range(signed).lower >= 0):  # noqa: B023
            return signed
    reader.require_convex_size(value)
    size, limits = lift(
        reader, "abs", value.shape, lambda: _magnitudes(reader.range(value)), Definition(np.abs, (value,))
    )
    limits += [Cone("nonnegative", size - value), Cone("nonnegative", size + value)]
    return size


def running_maximum(reader: Reader, values: Expression) -> Expression:
    """Along the first axis."""
    values = reader.compact(values)
    reader.require_convex(values, _NOT_CONVEX)
    reach = lambda: Range(
        (ends := reader.range(values)).lower, ends.upper.max(0) + 0 * np.ones(values.shape, reader.dtype)
    )
    peaks, limits = lift(
        reader,
        "running maximum",
        values.shape,
        reach,
        Definition(np.maximum.accumulate, (values,), coupled=True),
    )
    reader.blocks[-1].floor = values  # type: ignore[attr-defined]
    limits += [_above(reader, peaks, values), Cone("nonnegative", peaks[1:] - peaks[:-1])]
    return peaks


def sum_of_largest(reader: Reader, values: Expression, count: int) -> Expression:
    """The least of count·θ + Σ max(values − θ, 0), as in Rockafellar and Uryasev (2000)."""
    if count == 1:
        return largest(reader, values)
    values = reader.compact(values)
    reader.require_convex(values, _NOT_CONVEX)
    reach = lambda: Range((ends := reader.range(values)).lower.min(), ends.upper.max())
    level, _ = lift(reader, "threshold", (), reach, Definition(lambda v: np.sort(v, 0)[-count], (values,)))
    beyond = Definition(lambda v: np.maximum(v, 0), (values - level,))
    excess, limits = lift(
        reader, f"sum of the {count} largest", values.shape, of_one_sign(values.shape, reader.dtype), beyond
    )
    limits += [_above(reader, excess + level, values), Cone("nonnegative", excess)]
    return level * count + excess.sum()


def spectrum(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues of each matrix along the last axis, in columns."""
    is_finite = np.isfinite(matrices).all((0, 1))
    return np.where(is_finite, np.linalg.eigvalsh(np.where(is_finite, matrices, 0).T).T, np.nan)


def largest_eigenvalue(reader: Reader, matrix: Expression) -> Expression:
    reader.require_affine(matrix, "the matrix is not affine in x")
    top, limits = lift(
        reader, "extreme eigenvalue", (), None, Definition(lambda m: spectrum(m)[-1], (matrix,))
    )
    side = matrix.shape[0]
    diagonal = top.broadcast((side,)).summed(np.arange(side) * (side + 1), matrix.shape)
    limits.append(Cone("semidefinite", diagonal - matrix))
    return top


def symmetric(reader: Reader, matrix: Expression) -> Expression:
    """The symmetric part. A Hermitian matrix becomes a real one that has each eigenvalue twice."""
    if matrix.is_complex:
        real, imaginary, side = reader.real_part(matrix), matrix.map(lambda v: v.imag), matrix.shape[0]
        blocks = stack([real, -imaginary, imaginary, real])
        matrix = blocks.at(
            blocks.positions.reshape(2, 2, side, side).transpose(0, 2, 1, 3).reshape(2 * side, -1)
        )
    return reader.compact((matrix + matrix.at(matrix.positions.T)) * 0.5)


def second_order(head: Expression, *tails: Expression) -> Cone:
    """‖tails‖ ≤ head, where the tails have one more axis in front."""
    return Cone("second-order", concatenate([head, *tails]).reshape(-1, head.size))


def _rotated(a: Expression, b: Expression, entries: Expression, output: int) -> Cone:
    """Σ entries² ≤ a·b."""
    return Cone("rotated", concatenate([a, b, entries]).reshape(-1, a.size), output)


def norm(reader: Reader, entries: Expression, name: str = "2-norm") -> Expression:
    """Along the first axis."""
    entries = reader.compact(entries)
    reader.require_convex_size(entries)
    reach = lambda: Range(*((end**2).sum(0) ** 0.5 for end in _magnitudes(reader.range(entries))))
    length, limits = lift(
        reader, name, entries.shape[1:], reach, Definition(lambda v: np.hypot.reduce(abs(v), 0), (entries,))
    )
    limits.append(second_order(length, entries))
    if length.size == 1 and reader.is_affine(entries):
        rows = lambda: join([reader.dense(entries), entries.constant[:, None]], 1)
        reader.blocks[-1].gram = lambda: cross(*[rows()] * 2)  # type: ignore[attr-defined]
    return length


def never_negative(reader: Reader, variable: Expression) -> Expression:
    """Tell the newest variables' range what interval arithmetic cannot see."""
    block, reach = reader.blocks[-1], reader.blocks[-1].range
    assert reach is not None

    def clipped() -> Range:
        xp = library(*(ends := reach()))
        return Range(xp.fmax(ends.lower, 0), xp.maximum(ends.upper, 0))

    block.range = clipped
    return variable


def squares_over(reader: Reader, entries: Expression, bottom: Expression, checked: bool = True) -> Expression:
    """Σ entries² along the first axis, over a concave `bottom` that is known not to be negative."""
    entries, shape = reader.compact(entries), entries.shape[1:]
    if checked:
        reader.require_convex_size(entries)
    reader.require_convex(-bottom, "it divides by a function that is not concave")
    bottom = reader.compact(bottom).broadcast(shape)
    value = Definition(lambda v, b: (v * v).sum(0) / b, (entries, bottom))
    total, limits = lift(reader, "sum of squares", shape, of_one_sign(shape, reader.dtype), value)
    limits.append(_rotated(total, bottom, entries, 0))
    return total


def geometric_mean(reader: Reader, a: Expression, b: Expression) -> Expression:
    """√(a·b), for factors that are known not to be negative."""
    for factor in (a, b):
        reader.require_convex(-factor, "a factor of the product is not concave")
    reach = of_one_sign(a.shape, reader.dtype, -1)
    below, limits = lift(
        reader, "geometric mean", a.shape, reach, Definition(lambda u, v: -np.sqrt(u * v), (a, b))
    )
    limits.append(_rotated(reader.compact(a), reader.compact(b), below, 2))
    return -below
