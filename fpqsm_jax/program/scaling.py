"""A typical size for each variable and row, by the equilibration of Sinkhorn and Knopp (1967).

Newton's method does not depend on units, so the program itself is never scaled. The sizes give the
start, the regularisation and the norms.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, divide
from .._core.control import repeat
from .._core.patterns import add_up, join, take
from .bends import Balance, Level, Where
from .matrix import Matrix
from .program import Program

_SWEEPS = 5  # each spreads what is known of the sizes by one more row
_ROOM = 100.0  # x may be taken to be this many times larger than its tightest limit suggests


class Scales(NamedTuple):
    columns: Array  # the size of each variable
    rows: Array  # the size of each row's terms
    cost: Array  # the size of the objective's terms
    balances: list[Array]  # for the rotated cones


class _Squares:
    """The program with each number squared, so that its products give sums of squared terms."""

    def __init__(self, program: Program, x: Array) -> None:
        self.program, parts, xp = program, program.parts, program.xp
        self._features = program.features(join([x, np.ones(program.width - program.size, x.dtype)]))
        self._features = [xp.nan_to_num(b, posinf=0, neginf=0) if program.boxes and hasattr(b, "ndim") else b for b in self._features]
        plain = Matrix(parts.pattern, xp.ones(len(parts.pattern.rows), x.dtype), self._features, program.width)
        self.features = plain.entrywise(lambda v: v * v).features
        self.present = plain.entrywise(lambda v: (v != 0).astype(x.dtype)).features
        self._operands = parts.operands and parts.operands[0].product(parts.operands[1] ** 2)
        self._fixed = None if parts.bends else self._matrix([])

    def operands(self, squares: Array) -> Array:
        return self._operands(Matrix.sources_of(self.features, squares)) if self._operands else squares[:0]

    def points(self, squares: Array) -> list[Any]:
        sizes = Where(squares**0.5, None, self.operands(squares) ** 0.5)
        return [bend.typical(sizes) for bend in self.program.parts.bends]

    def data(self, points: list[Any]) -> Array:
        return self.program.data(points)

    def _matrix(self, points: list[Any]) -> Matrix:
        return Matrix(self.program.parts.pattern, self.data(points) ** 2, self.features, self.program.width)

    def at(self, squares: Array) -> Matrix:
        return self._fixed or self._matrix(self.points(squares))


def scales(program: Program, x: Array) -> Scales:
    """`x` lies within the bounds. Its sizes decide only what the rows leave open."""
    xp, parts, cones, t = program.xp, program.parts, program.cones, program.size
    squared, variables = _Squares(program, x), np.arange(program.width)
    typical = divide(xp.abs(x).sum(), (x != 0).sum().astype(x.dtype))
    prior = xp.where(x != 0, xp.abs(x), xp.where(typical > 0, typical, 1))
    # A lifted variable starts at nothing, so that it takes its size from its function's.
    start = join([prior**2, np.eye(1, program.width - t, dtype=x.dtype)[0]])
    data = squared.data(squared.points(xp.where(start > 0, start, 1)))
    entries = Matrix(parts.pattern, (data != 0).astype(x.dtype), squared.present, program.width)
    counts, is_linear = entries.times(xp.ones_like(start)), np.arange(cones.size) < cones.linear
    live, equal = (join([flags, ~is_linear[cones.linear :]]) for flags in (parts.live, parts.equal))
    # A row with one entry says nothing of that variable's size, unless its cone ties it to others.
    speaks = live & ((counts > 1) | ~is_linear)
    uses = entries.pull(speaks.astype(x.dtype))
    on_t = np.flatnonzero(parts.pattern.columns == t)
    limits = add_up(take(data, on_t), parts.pattern.rows[on_t], cones.size)
    excludes_zero = (equal & is_linear) | (limits < 0)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        squares, count = carry
        matrix = squared.at(squares)
        rest = matrix.times(xp.where(variables == t, 0, squares))
        # Limits that x never comes near, such as 1e20, can hold its size anywhere below them.
        reach = divide(limits**2 * squares[t], rest)
        has_limit = speaks & is_linear & ~join([parts.optional, ~is_linear[cones.linear :]]) & (reach > 0)
        tightest = xp.maximum(xp.min(xp.where(has_limit, reach, np.inf)), xp.max(xp.where(has_limit & excludes_zero, reach, 0)))
        growth = 1 / xp.minimum(tightest * _ROOM**2, 1)
        means = cones.shared(divide(rest + limits**2 * squares[t] * growth, counts))
        weights = matrix.pull(divide(speaks.astype(x.dtype), means))
        squares = xp.where(variables == t, growth * squares, squares)
        moves = (weights > 0) & (uses > 0) & ((variables <= t) | (count >= _SWEEPS))
        return xp.where(moves, divide(uses, weights), squares), count + 1

    depth = min(len(parts.lifted), _SWEEPS)  # they follow once x has settled, as none can shrink quickly
    squares = repeat(_SWEEPS + depth, sweep, (xp.asarray(start), xp.int32(0)))[0]
    squares = xp.where(squares > 0, squares, squares[t])
    # All rows are homogeneous, so only the denominator can fix the common factor.
    sums = squared.at(squares).times(squares)
    squares = squares / xp.where(sums[program.norm_row] > 0, sums[program.norm_row], squares[t])
    for bend in program.moving:
        if isinstance(bend, Level):  # a ratio, which the common factor does not change
            at = squared.operands(squares)
            level = divide(at[bend.tops].sum(), at[bend.bottoms].sum())
            squares = xp.where(variables == bend.level, xp.where(level > 0, level, 1), squares)
    rows, columns = cones.shared(squared.at(squares).times(squares)) ** 0.5, squares**0.5
    cost = (program.cost**2 * Matrix.sources_of(squared.features, squares)).sum() ** 0.5
    if program.curved is not None:
        cost = cost + ((program.curved.jet(columns)[1] * columns) ** 2).sum() ** 0.5
    balances = [k for bend, k in zip(parts.bends, squared.points(squares)) if isinstance(bend, Balance)]
    return Scales(columns, rows, xp.where(cost > 0, cost, 1), balances)
