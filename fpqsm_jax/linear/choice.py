"""Which back end a program gets, by the predicted cost of a step."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._core import matrix as matrices
from .._core import memory
from ..program.program import Program
from ..reading.reader import Features
from .base import BackEnd
from .dense import Dense
from .iterative import MatrixFree, RowSpace
from .sparse import SparseDirect
from .structured import Structured

_WHOLE_UP_TO = 4000  # entries of the matrix; up to here one fused sum beats any use of its structure
_ROW_SPACE_FROM = 100, 200  # variables, compiled and on NumPy; below these a factorisation is the cheaper
_DENSE_UP_TO = 5000  # variables that are not eliminated; a step then takes about a second
_DENSE_UP_TO_IF_SPARSE = 2000
_SPARSE_BELOW = 0.25  # the share of nonzero entries; dense kernels are some twenty times faster for each
_MOST_SPARSE_FLOPS = 1e11  # by the envelope, which overestimates a minimum-degree ordering many times
_ROW_SPACE_GAIN = (
    1e3  # where iterating on the rows suits, it is reliable, and a factorisation must earn its place
)


def choose(program: Program, matrix_free: bool | None) -> BackEnd:
    cones, pattern, size, width = program.cones, program.parts.pattern, program.size, program.width
    blocks = [block.matrix for block in program.parts.features if isinstance(block, Features)]
    by_rows = program.is_logarithmic and not program.boxes and RowSpace.suits(cones, pattern, size, width)
    iterative = lambda: RowSpace(cones, pattern, size) if by_rows else MatrixFree(cones)
    if matrix_free:
        return iterative()
    is_small = cones.size * width <= _WHOLE_UP_TO
    if (
        program.xp is np
        and not cones.semidefinite
        and not (is_small and (cones.second_order or not program.is_fixed))
    ):
        features = pattern.shape[1] - width
        stored = sum(np.count_nonzero(b.data if isinstance(b, matrices.Sparse) else b) for b in blocks)
        is_sparse = stored <= _SPARSE_BELOW * features * size or (
            features <= 10 < size and program.curved is None
        )
        fits = not program.boxes or size <= _DENSE_UP_TO_IF_SPARSE
        most = _MOST_SPARSE_FLOPS / (_ROW_SPACE_GAIN if by_rows else 1)
        if fits and (is_small or is_sparse) and _is_cheap_if_sparse(program, most):
            return SparseDirect(cones, needs_host=not is_small, convex=not program.boxes)
    if is_small and not (program.is_fixed and width == size + 1 and not cones.degree):
        return Dense(cones)
    has_sparse = any(isinstance(block, matrices.Sparse) for block in blocks)
    needed = program.dtype.itemsize * size * (6 * size + 4 * (pattern.shape[1] - size))
    if matrix_free is None:
        too_wide = size > (_DENSE_UP_TO_IF_SPARSE if has_sparse else _DENSE_UP_TO)
        if (
            too_wide
            or (has_sparse and needed > memory.capacity() / 2)
            or (by_rows and size >= _ROW_SPACE_FROM[program.xp is np])
        ):
            return iterative()
    way_out = "Use Newton(matrix_free=True), or fewer scenarios."
    memory.require(needed, f"Newton's system for {size:,} variables and {cones.size:,} rows", way_out)
    return Structured(cones, pattern, width, size + 1)


def _is_cheap_if_sparse(program: Program, flops: float) -> bool:
    """By the work of a factorisation within the envelope of Cuthill and McKee's (1969) ordering."""
    pattern, size = program.parts.pattern, program.size
    count = pattern.shape[1]
    if (count + pattern.shape[0]) ** 3 / 3 <= flops:
        return True
    rows, columns, start = [count + pattern.rows], [pattern.columns], program.width
    for block in program.parts.features:
        matrix = block.matrix if isinstance(block, Features) else np.ones((block.size, size))
        i, j = (matrix.rows, matrix.columns) if isinstance(matrix, matrices.Sparse) else np.nonzero(matrix)
        rows.append(start + i)
        columns.append(np.asarray(j))
        start += block.size
    i, j, total = np.concatenate(rows), np.concatenate(columns), count + pattern.shape[0]
    degrees = np.bincount(np.r_[i, j], minlength=total)
    is_dense = degrees > 10 * total**0.5  # as AMD has it; such a row is ordered last, and fills only itself
    kept = ~(is_dense[i] | is_dense[j])
    i, j = i[kept], j[kept]
    graph = sp.csr_array((np.ones(2 * len(i), np.int8), (np.r_[i, j], np.r_[j, i])), (total, total))
    rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.arange(total)
    np.minimum.at(first, np.maximum(rank[i], rank[j]), np.minimum(rank[i], rank[j]))
    heights = np.cumsum(np.bincount(first, minlength=total)) - np.arange(total) + is_dense.sum()
    return bool((heights.astype(float) ** 2).sum() <= flops)
