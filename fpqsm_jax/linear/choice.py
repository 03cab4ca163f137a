"""Which back end a program gets, by the predicted cost of a step."""

from typing import Any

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
_MOST_NONZERO = 0.25  # share of the entries; dense kernels are some twenty times faster for each
_FEW_FEATURES = 10  # dense rows, which a sparse factorisation takes last at the cost of a product each
_MOST_SPARSE_FLOPS = 1e11  # by the envelope, which overestimates a minimum-degree ordering many times
# Where iterating on the rows suits, it is reliable, and a factorisation must earn its place.
_ROW_SPACE_GAIN = 1e3
_DENSE_DEGREE = 10  # times the root of the order: AMD's own test of a dense row


def choose(program: Program, matrix_free: bool | None) -> BackEnd:
    cones, pattern, size, width = program.cones, program.parts.pattern, program.size, program.width
    by_rows = program.is_logarithmic and not program.boxes and RowSpace.suits(cones, pattern, size, width)
    iterative = lambda: RowSpace(cones, pattern, size) if by_rows else MatrixFree(cones)
    if matrix_free:
        return iterative()
    is_small = cones.size * width <= _WHOLE_UP_TO
    flops = _MOST_SPARSE_FLOPS / (_ROW_SPACE_GAIN if by_rows else 1)
    if _suits_sparse(program, is_small) and _is_cheap_if_sparse(program, flops):
        return SparseDirect(cones, needs_host=not is_small, convex=not program.boxes)
    if is_small and not (program.is_fixed and width == size + 1 and not cones.degree):
        return Dense(cones)
    needed = program.dtype.itemsize * size * (6 * size + 4 * (pattern.shape[1] - size))
    if matrix_free is None and _is_too_large(program, by_rows, needed):
        return iterative()
    way_out = "Use Newton(matrix_free=True), or fewer scenarios."
    memory.require(needed, f"Newton's system for {size:,} variables and {cones.size:,} rows", way_out)
    return Structured(cones, pattern, width, size + 1)


def _blocks(program: Program) -> list[Any]:
    return [block.matrix for block in program.parts.features if isinstance(block, Features)]


def _suits_sparse(program: Program, is_small: bool) -> bool:
    cones, size = program.cones, program.size
    if program.xp is not np or cones.semidefinite or (program.boxes and size > _DENSE_UP_TO_IF_SPARSE):
        return False
    if is_small:
        return program.is_fixed and not cones.second_order
    features = program.parts.pattern.shape[1] - program.width
    if features <= _FEW_FEATURES < size and program.curved is None:
        return True
    stored = sum(np.count_nonzero(b.data if isinstance(b, matrices.Sparse) else b) for b in _blocks(program))
    return bool(stored <= _MOST_NONZERO * features * size)


def _is_too_large(program: Program, by_rows: bool, needed: int) -> bool:
    """For a dense factorisation of `needed` bytes to be the best choice."""
    if by_rows and program.size >= _ROW_SPACE_FROM[program.xp is np]:
        return True
    if any(isinstance(block, matrices.Sparse) for block in _blocks(program)):
        return program.size > _DENSE_UP_TO_IF_SPARSE or needed > memory.capacity() / 2
    return program.size > _DENSE_UP_TO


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
    is_dense = degrees > _DENSE_DEGREE * total**0.5  # such a row is ordered last, and fills only itself
    kept = ~(is_dense[i] | is_dense[j])
    i, j = i[kept], j[kept]
    graph = sp.csr_array((np.ones(2 * len(i), np.int8), (np.r_[i, j], np.r_[j, i])), (total, total))
    rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.arange(total)
    np.minimum.at(first, np.maximum(rank[i], rank[j]), np.minimum(rank[i], rank[j]))
    heights = np.cumsum(np.bincount(first, minlength=total)) - np.arange(total) + is_dense.sum()
    return bool((heights.astype(float) ** 2).sum() <= flops)
