"""A typical size for each variable and row, by the equilibration of Sinkhorn and Knopp (1967).

Newton's method does not depend on units, so the program itself is never scaled. The sizes give the
start, the regularisation and the norms.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, divide
from .._core.control import repeat
from .._core.logarithm import vector_log
from .._core.matrix import Sparse, entrywise
from .._core.patterns import add_up, join, library, take
from .bends import Balance, Level, Where
from .matrix import Matrix
from .program import Program

_SWEEPS = 4  # each spreads what is known of the sizes by one more row
_NOISE = 1e-11  # times a row's length; a smaller limit is believed only if there is no other
_HUGE = 1e19  # likewise, a limit that stands for none
_ROUNDING = 1e-15  # likewise, an entry that is what is left of a zero in float64
_ROOM = 30.0  # x may be taken to be this many times larger or smaller than its tightest limit suggests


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
        self._features = [
            xp.nan_to_num(b, posinf=0, neginf=0) if program.boxes and hasattr(b, "ndim") else b
            for b in self._features
        ]
        plain = Matrix(
            parts.pattern, xp.ones(len(parts.pattern.rows), x.dtype), self._features, program.width
        )
        self.features = plain.entrywise(lambda v: v * v).features
        self.present = plain.entrywise(lambda v: (v != 0).astype(x.dtype)).features
        self._operands = parts.operands and parts.operands[0].product(parts.operands[1] ** 2)
        straight = xp.asarray(parts.data(None))
        self.straight = Matrix(parts.pattern, straight**2, self.features, program.width)  # with no bends
        on_t = np.flatnonzero(parts.pattern.columns == program.size)
        self.limits = add_up(take(straight, on_t), parts.pattern.rows[on_t], program.cones.size)

    def operands(self, squares: Array) -> Array:
        return self._operands(Matrix.sources_of(self.features, squares)) if self._operands else squares[:0]

    def points(self, squares: Array) -> list[Any]:
        sizes = Where(self.program.xp.sqrt(squares), None, self.program.xp.sqrt(self.operands(squares)))
        return [bend.typical(sizes) for bend in self.program.parts.bends]

    def at(self, squares: Array) -> Matrix:
        if not self.program.parts.bends:
            return self.straight
        data = self.program.data(self.points(squares))
        return Matrix(self.straight.pattern, data**2, self.features, self.program.width)


def _without_rounding(squares: Any) -> Any:
    """A computed zero, such as a mean of 1e-19, would pull a fit of logarithms far from the other entries."""
    if isinstance(squares, Sparse):
        return squares
    return library(squares).where(squares < _ROUNDING**2 * squares.sum(1, keepdims=True), 0, squares)


class _Tally(NamedTuple):
    counts: Array  # of entries in each row
    speaks: Array  # 1 for each row that has a say
    uses: Array  # how many of those each variable is in


class _Sweeps:
    """Steps that bring the squared size of each row's terms to their mean."""

    def __init__(self, program: Program, squared: _Squares) -> None:
        self.program, self.squared, parts, cones = program, squared, program.parts, program.cones
        self.variables, self.is_linear = np.arange(program.width), np.arange(cones.size) < cones.linear
        on_rows = lambda flags, conic: join([flags, np.full(cones.size - cones.linear, conic)])
        present, in_use = (
            (squared.straight.data != 0).astype(program.dtype),
            on_rows(parts.live | parts.soft, True),
        )

        def tally(data: Array, variables: np.ndarray) -> _Tally:
            entries = Matrix(parts.pattern, data, squared.present, program.width)
            counts = entries.times(program.xp.asarray(variables, program.dtype))
            # A row with one entry says nothing of that variable's size, unless its cone ties it to others.
            speaks = (in_use & ((counts > 1) | ~self.is_linear)).astype(program.dtype)
            return _Tally(counts, speaks, entries.pull(speaks))

        self.on_x = tally(present, self.variables <= program.size)
        self.on_all = tally(present + parts.is_bent, self.variables >= 0) if parts.lifted else self.on_x
        self.excludes_zero = self.is_linear & (on_rows(parts.equal, False) | (squared.limits < 0))
        # Files of real models hold limits such as 1e-13 that stand for 0.
        lengths = squared.straight.times(program.xp.asarray(self.variables < program.size, program.dtype))
        is_noise = squared.limits**2 < _NOISE**2 * lengths
        self.is_absurd = (squared.limits != 0) & (is_noise | (squared.limits**2 * _HUGE**-2 > lengths))
        self.trusted = parts.of_sets & ~(is_noise & self.is_linear)

    def _evened(self, matrix: Matrix, tally: _Tally, squares: Array, moving: np.ndarray) -> Array:
        means = self.program.cones.shared(divide(matrix.times(squares), tally.counts))
        weights = matrix.pull(divide(tally.speaks, means))
        return self.program.xp.where(moving & (weights > 0), divide(tally.uses, weights), squares)

    def in_logarithms(self, squares: Array) -> Array:
        """The least-squares fit of Curtis and Reid (1972). It undoes any change of units, however large."""
        program, squared, xp, pattern = (
            self.program,
            self.squared,
            self.program.xp,
            self.program.parts.pattern,
        )
        log = lambda v: (np.log if xp is np else vector_log)(xp.where(v > 0, v, 1))
        is_plain = self.variables <= program.size
        present = (squared.straight.data > 0).astype(program.dtype) * np.r_[
            is_plain, np.ones(pattern.shape[1] - program.width, bool)
        ][pattern.columns]
        features = [_without_rounding(block) for block in squared.features]
        filled = [entrywise(lambda v: (v != 0).astype(program.dtype), block) for block in features]
        entries = Matrix(pattern, present, filled, program.width)
        logs = (
            Matrix(pattern, present * log(squared.straight.data), filled, program.width),
            Matrix(pattern, present, [entrywise(log, block) for block in features], program.width),
        )
        counts = entries.times(xp.asarray(is_plain, program.dtype))
        speaks = self.on_x.speaks * ((counts > 1) & ~self.is_absurd).astype(program.dtype)
        in_rows, uses = sum(matrix.times(xp.ones_like(squares)) for matrix in logs), entries.pull(speaks)
        in_columns = sum(matrix.pull(speaks) for matrix in logs)

        def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            sizes, stride = carry
            means = speaks * divide(in_rows + entries.times(sizes), counts)
            change = divide(entries.pull(means) - in_columns - uses * sizes, uses)
            # A whole step settles a long row, and a double one a row of two entries.
            return sizes + stride * change, 3 - stride

        sizes = repeat(_SWEEPS, sweep, (log(squares), xp.ones((), program.dtype)))[0]
        return xp.where(is_plain, xp.exp(sizes - sizes[program.size]), 0)

    def of_x(self, squares: Array) -> Array:
        """Evening out cannot tell how x compares with t where most limits are 0 or 1e20. The tightest can."""
        xp, shared, t = self.program.xp, self.program.cones.shared, self.program.size
        rest = self.squared.straight.times(xp.where(self.variables == t, 0, squares))
        reach = divide(shared(self.squared.limits**2) * squares[t], shared(rest))
        limited = (self.on_x.speaks > 0) & (reach > 0)
        limited = limited & (self.trusted | ~xp.any(limited & self.trusted))
        forced = xp.max(xp.where(limited & self.excludes_zero, reach, 0))
        tightest = xp.maximum(xp.min(xp.where(limited, reach, np.inf)), forced)
        growth = xp.where(xp.any(limited), xp.clip(tightest, _ROOM**-2, _ROOM**2) / tightest, 1)
        squares = xp.where(self.variables < t, squares, xp.where(self.variables == t, growth * squares, 0))
        return self._evened(self.squared.straight, self.on_x, squares, self.variables <= t)

    def of_lifted(self, squares: Array) -> Array:
        """They start at nothing, so as to take their sizes from their functions'."""
        return self._evened(
            self.squared.at(squares), self.on_all, squares, self.variables > self.program.size
        )


def scales(program: Program, x: Array) -> Scales:
    """`x` lies within the bounds. Its sizes decide only what the rows leave open."""
    xp, parts, cones, t = program.xp, program.parts, program.cones, program.size
    squared, variables = _Squares(program, x), np.arange(program.width)
    typical = divide(xp.abs(x).sum(), (x != 0).sum().astype(x.dtype))
    prior = xp.where(x != 0, xp.abs(x), xp.where(typical > 0, typical, 1))
    sweeps, depth = _Sweeps(program, squared), min(len(parts.lifted), _SWEEPS)
    settle = lambda squares: repeat(depth, sweeps.of_lifted, repeat(_SWEEPS - 1, sweeps.of_x, squares))
    # A limit on lifted variables tells the size of x only once they have theirs.
    rounds = 1 + (parts.lifted_by_sets > 0)
    start = sweeps.in_logarithms(join([prior**2, np.eye(1, program.width - t, dtype=x.dtype)[0]]))
    squares = repeat(rounds, settle, start)
    squares = xp.where(squares > 0, squares, squares[t])
    # All rows are homogeneous, so only the denominator can fix the common factor.
    sums = squared.at(squares).times(squares)
    squares = squares / xp.where(sums[program.norm_row] > 0, sums[program.norm_row], squares[t])
    for bend in program.moving:
        if isinstance(bend, Level):  # a ratio, which the common factor does not change
            at = squared.operands(squares)
            level = divide(at[bend.tops].sum(), at[bend.bottoms].sum())
            squares = xp.where(variables == bend.level, xp.where(level > 0, level, 1), squares)
    rows, columns = xp.sqrt(cones.shared(squared.at(squares).times(squares))), xp.sqrt(squares)
    cost = (program.cost**2 * Matrix.sources_of(squared.features, squares)).sum() ** 0.5
    if program.curved is not None:
        cost = cost + ((program.curved.jet(columns)[1] * columns) ** 2).sum() ** 0.5
    balances = [k for bend, k in zip(parts.bends, squared.points(squares)) if isinstance(bend, Balance)]
    return Scales(columns, rows, xp.where(cost > 0, cost, 1), balances)
