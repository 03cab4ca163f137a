"""A typical size for each variable and row, by the equilibration of Sinkhorn and Knopp (1967).

Newton's method does not depend on units, so the program itself is never scaled. The sizes give the
start, the regularisation and the norms.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, divide
from .._core.control import repeat
from .._core.patterns import join
from .bends import Balance, Where
from .matrix import Matrix
from .program import Program

_SWEEPS = 6  # each spreads what is known of the sizes by one more row


class Scales(NamedTuple):
    columns: Array  # the size of each variable
    rows: Array  # the size of each row's terms
    cost: Array  # the size of the objective's terms
    balances: list[Array]  # for the rotated cones


def scales(program: Program, x: Array) -> Scales:
    """`x` lies within the bounds. Its sizes decide only what the rows leave open."""
    xp, parts = program.xp, program.parts
    typical = divide(xp.abs(x).sum(), (x != 0).sum().astype(x.dtype))
    prior = xp.where(x != 0, xp.abs(x), xp.where(typical > 0, typical, 1))
    others = np.ones(program.width - program.size, x.dtype)
    z = join([x, others])
    features = program.features(z)
    if program.boxes:
        features = [
            xp.nan_to_num(block, posinf=0, neginf=0) if hasattr(block, "ndim") else block
            for block in features
        ]
    square, is_entry = (lambda v: v * v), (lambda v: (v != 0).astype(x.dtype))
    probe = Matrix(parts.pattern, xp.ones(len(parts.pattern.rows), x.dtype), features, program.width)
    squared_features = probe.entrywise(square).features
    operands = parts.operands and parts.operands[0].product(parts.operands[1] ** 2)

    def typical_points(squares: Array) -> list[Array]:
        sizes = operands(Matrix.sources_of(squared_features, squares)) ** 0.5 if operands else squares[:0]
        return [bend.typical(Where(squares**0.5, None, sizes)) for bend in parts.bends]

    def squared_matrix(squares: Array) -> Matrix:
        data = program.matrix(typical_points(squares), features).data
        return Matrix(parts.pattern, data * data, squared_features, program.width)

    start = join([prior, others]) ** 2
    first = squared_matrix(start)
    entries = Matrix(parts.pattern, is_entry(first.data), probe.entrywise(is_entry).features, program.width)
    counts = entries.times(xp.ones_like(start))
    used = join(
        [
            parts.live & (np.arange(program.cones.linear) != program.plain_row),
            np.ones(program.cones.size - program.cones.linear, bool),
        ]
    )
    # A row with one entry says nothing of that variable's size, unless its cone ties it to others.
    is_linear = np.arange(program.cones.size) < program.cones.linear
    speaks = (used & ((counts > 1) | ~is_linear)).astype(x.dtype)
    uses = entries.pull(speaks)

    def row_squares(matrix: Matrix, squares: Array) -> Array:
        return program.cones.shared(divide(matrix.times(squares), counts))

    def sweep(squares: Array) -> Array:
        matrix = squared_matrix(squares) if parts.bends else first
        weights = matrix.pull(divide(speaks, row_squares(matrix, squares)))
        return xp.where((weights > 0) & (uses > 0), divide(uses, weights), squares)

    squares = repeat(_SWEEPS, sweep, xp.asarray(start))
    # All rows are homogeneous, so only the denominator can fix the common factor.
    matrix = squared_matrix(squares) if parts.bends else first
    sums = matrix.times(squares)
    factor = xp.where(sums[program.norm_row] > 0, 1 / sums[program.norm_row], 1 / squares[program.size])
    squares = squares * factor
    for bend in program.moving:
        if hasattr(bend, "level"):  # a ratio, which the common factor does not change
            at = operands(Matrix.sources_of(squared_features, squares))
            level = divide(at[bend.tops].sum(), at[bend.bottoms].sum())
            squares = xp.where(np.arange(program.width) == bend.level, xp.where(level > 0, level, 1), squares)
    points = typical_points(squares)
    matrix = squared_matrix(squares) if parts.bends else first
    rows = program.cones.shared(matrix.times(squares)) ** 0.5
    columns = squares**0.5
    cost = (program.cost**2 * Matrix.sources_of(squared_features, squares)).sum() ** 0.5
    if program.curved is not None:
        slope = program.curved.jet(columns)[1]
        cost = cost + ((slope * columns) ** 2).sum() ** 0.5
    balances = [point for bend, point in zip(parts.bends, points) if isinstance(bend, Balance)]
    return Scales(columns, rows, xp.where(cost > 0, cost, 1), balances)
