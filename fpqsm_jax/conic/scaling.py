"""A typical size for each variable and row, by a fit of logarithms (Curtis and Reid, 1972) and then the
equilibration of Sinkhorn and Knopp (1967). Sizes are squared throughout, so products give sums of squares.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core import matrix as matrices
from .._core.arrays import Array, Flag, divide
from .._core.control import repeat
from .._core.logarithm import vector_log
from .._core.patterns import Pattern, add_up, join, library, take
from .cones import flattened
from .matrix import Matrix, Operator, padded
from .program import Program, Scales

_SWEEPS = 4  # each spreads what is known of the sizes by one more row
_NOISE = 1e-11  # times a row's length; a smaller limit is believed only if there is no other
_HUGE = 1e19  # likewise, a limit that stands for none
_ROUNDING = 1e-15  # likewise, an entry that is what is left of a zero in float64
_ROOM = 30.0  # x may be taken to be this many times larger or smaller than its tightest limit suggests


class Hints(NamedTuple):
    """What whoever formed a homogenised program knows about it."""

    prior: Array | None = None  # sizes of the first variables, which decide only what the rows leave open
    sizing: Flag = False  # linear rows that limit nothing, but whose terms are of about one size
    limiting: Flag = True  # rows that limit the first variables, and do not just define lifted ones
    depth: int = 0  # of lifted variables that are defined by other lifted ones
    limits_lifted: bool = False  # some limit is on lifted variables
    most: Array | None = None  # the largest that the first variables can be, at a unit of 1


class _Tally(NamedTuple):
    counts: Array  # of entries in each row
    informative: Array  # 1 for each row that says something of its variables' sizes
    uses: Array  # how many of those each variable is in


def _without_rounding(squares: Any) -> Any:
    """A computed zero, such as a mean of 1e-19, would pull a fit of logarithms far from the other entries."""
    if isinstance(squares, matrices.Sparse):
        return squares
    return library(squares).where(squares < _ROUNDING**2 * squares.sum(1, keepdims=True), 0, squares)


class _Sweeps:
    """Steps that bring the squared size of each row's terms to their mean."""

    def __init__(self, program: Program, hints: Hints) -> None:
        assert program.unit is not None
        self.xp, self.cones, self.t, self.dtype = (
            library(program.q),
            program.cones,
            program.unit,
            program.q.dtype,
        )
        xp, cones, pattern, plain = self.xp, self.cones, program.A.pattern, program.A.operator()
        self.variables, is_linear = np.arange(program.A.width), np.arange(cones.size) < cones.linear
        self.squares, present = plain.entrywise(lambda v: v * v), plain.entrywise(self._filled)
        on_t = np.flatnonzero(pattern.columns == self.t)
        self.limits = add_up(take(program.A.data, on_t), pattern.rows[on_t], cones.size)
        in_use = join([program.inequality | program.equality | hints.sizing, ~is_linear[cones.linear :]])

        def tally(variables: np.ndarray, tied: Array) -> _Tally:
            counts = present.times(xp.asarray(variables, self.dtype))
            # A row with one entry says nothing of that variable's size, unless its cone ties it to others.
            informative = (in_use & ((counts > 1) | (tied & (counts > 0)))).astype(self.dtype)
            return _Tally(counts, informative, present.transpose_times(informative))

        tied = flattened([np.zeros(cones.linear, bool), *(cone.tied for cone in cones.curved)])
        self.on_x = tally(self.variables <= self.t, tied)
        self.on_all = tally(self.variables >= 0, ~is_linear) if hints.depth else self.on_x
        self.excludes_zero = is_linear & (padded(program.equality, cones.size) | (self.limits < 0))
        # Files of real models hold limits such as 1e-13 that stand for 0.
        lengths = self.squares.times(xp.asarray(self.variables < self.t, self.dtype))
        is_noise = self.limits**2 < _NOISE**2 * lengths
        self.is_absurd = (self.limits != 0) & (is_noise | (self.limits**2 * _HUGE**-2 > lengths))
        self.most = hints.most
        self.trusted = hints.limiting & ~(is_noise & is_linear)

    def _filled(self, entries: Array) -> Array:
        return (entries != 0).astype(self.dtype)

    def _evened(self, tally: _Tally, squares: Array, moving: np.ndarray) -> Array:
        means = self.cones.sizes(divide(self.squares.times(squares), tally.counts))
        weights = self.squares.transpose_times(divide(tally.informative, means))
        return self.xp.where(moving & (weights > 0), divide(tally.uses, weights), squares)

    def in_logarithms(self, squares: Array) -> Array:
        """The least-squares fit, which undoes any change of units, however large."""
        xp, whole, is_first = self.xp, self.squares, self.variables <= self.t
        log = lambda v: (np.log if xp is np else vector_log)(xp.where(v > 0, v, 1))
        sources = np.r_[is_first, np.ones(whole.pattern.shape[1] - whole.width, bool)]
        present = self._filled(whole.data) * sources[whole.pattern.columns]
        features = [_without_rounding(block) for block in whole.features]
        filled, logged = ([matrices.entrywise(f, block) for block in features] for f in (self._filled, log))
        operator = lambda data, blocks: Operator(whole.pattern, data, blocks, whole.width)
        entries, logs = (
            operator(present, filled),
            (operator(present * log(whole.data), filled), operator(present, logged)),
        )
        counts = entries.times(xp.asarray(is_first, self.dtype))
        rows = self.on_x.informative * ((counts > 1) & ~self.is_absurd).astype(self.dtype)
        in_rows, uses = (
            sum(matrix.times(xp.ones_like(squares)) for matrix in logs),
            entries.transpose_times(rows),
        )
        in_columns = sum(matrix.transpose_times(rows) for matrix in logs)

        def sweep(last: tuple[Array, Array]) -> tuple[Array, Array]:
            sizes, stride = last
            means = rows * divide(in_rows + entries.times(sizes), counts)
            change = divide(entries.transpose_times(means) - in_columns - uses * sizes, uses)
            # A whole step settles a long row, and a double one a row of two entries.
            return sizes + stride * change, 3 - stride

        sizes = repeat(_SWEEPS, sweep, (log(squares), xp.ones((), self.dtype)))[0]
        return xp.where(is_first, xp.exp(sizes - sizes[self.t]), 0)

    def of_x(self, squares: Array) -> Array:
        """Evening out cannot tell how x compares with t where most limits are 0 or 1e20. The tightest can."""
        xp, shared, t = self.xp, self.cones.sizes, self.t
        rest = self.squares.times(xp.where(self.variables == t, 0, squares))
        reach = divide(shared(self.limits**2) * squares[t], shared(rest))
        limited = (self.on_x.informative > 0) & (reach > 0)
        limited = limited & (self.trusted | ~xp.any(limited & self.trusted))
        forced = xp.max(xp.where(limited & self.excludes_zero, reach, 0))
        tightest = xp.maximum(xp.min(xp.where(limited, reach, np.inf)), forced)
        growth = xp.where(xp.any(limited), xp.clip(tightest, _ROOM**-2, _ROOM**2) / tightest, 1)
        squares = xp.where(self.variables < t, squares, xp.where(self.variables == t, growth * squares, 0))
        squares = self._evened(self.on_x, squares, self.variables <= t)
        if self.most is None:
            return squares
        return join([xp.minimum(squares[:t], self.most**2 * squares[t]), squares[t:]])

    def of_lifted(self, squares: Array) -> Array:
        """They start at nothing, so as to take their sizes from their functions'."""
        return self._evened(self.on_all, squares, self.variables > self.t)


def scales_of(program: Program, hints: Hints | None = None) -> Scales:
    if program.unit is None:
        return _with_constants_as_a_column(program)
    xp, t, hints = library(program.q), program.unit, hints or Hints(depth=program.A.width - program.core)
    sweeps, depth = _Sweeps(program, hints), min(hints.depth, _SWEEPS)
    prior = xp.ones(t, program.q.dtype) if hints.prior is None else hints.prior
    start = sweeps.in_logarithms(join([prior**2, np.eye(1, program.A.width - t, dtype=prior.dtype)[0]]))
    settle = lambda squares: repeat(depth, sweeps.of_lifted, repeat(_SWEEPS - 1, sweeps.of_x, squares))
    # A limit on lifted variables tells the size of x only once they have theirs.
    squares = repeat(1 + hints.limits_lifted, settle, start)
    return scales_for(program, xp.where(squares > 0, squares, squares[t]), sweeps.squares)


def scales_for(program: Program, squares: Array, squared: Operator | None = None) -> Scales:
    """Given the squared sizes of a homogenised program's variables, up to the factor that b fixes."""
    xp, squared = library(squares), squared or program.A.operator().entrywise(lambda v: v * v)
    terms = squared.times(squares)
    fixed = (terms * program.b**2).sum()
    factor = xp.where(fixed > 0, divide((program.b**4).sum(), fixed), 1 / squares[program.unit])
    columns, terms, length = xp.sqrt(factor * squares), factor * terms, lambda v: (v**2).sum() ** 0.5
    rows = xp.sqrt(xp.maximum(terms, program.cones.sizes(terms)))
    rows = xp.where((rows > 0) | (np.arange(len(rows)) < program.cones.linear), rows, 1)
    cost = length(program.q * columns) + length(program.P.times(columns) * columns)
    cost = cost if program.log_weights is None else cost + program.log_weights.sum()
    return Scales(columns, rows, xp.where(cost > 0, cost, 1))


def _with_constants_as_a_column(program: Program) -> Scales:
    old, width, count = program.A.pattern, program.A.width, len(program.b)
    columns = np.r_[old.columns + (old.columns >= width), np.full(count, width)]
    pattern = Pattern(np.r_[old.rows, np.arange(count)], columns, (count, old.shape[1] + 1))
    matrix = Matrix(pattern, join([program.A.data, -program.b]), program.A.features)
    found = scales_of(program._replace(q=padded(program.q, width + 1), A=matrix, b=0 * program.b, unit=width))
    return found._replace(columns=found.columns[:width])
