"""A half-space and an affine subspace."""

from typing import Any

import jax.numpy as jnp

from .._core import matrix as matrices
from .._core import memory
from .._core.arrays import Array, PyTree, divide, dot, like, namespace, norm, positive_part, root
from .._core.checks import FINITE, UPPER_BOUND, real
from .._core.layout import Layout, as_tree
from .base import Projection
from .pieces import Piece, Rows
from .polyhedron import bind_matrix, per_row


class HalfSpace(Projection):
    """normal·x ≤ offset."""

    normal: PyTree
    offset: Array
    limits = {"normal": FINITE, "offset": UPPER_BOUND}

    def __init__(self, normal: Any, offset: Any) -> None:
        self._store(normal=as_tree("HalfSpace: normal", normal), offset=real("HalfSpace: offset", offset, 0))

    def _bind(self, layout: Layout, x: Array) -> "HalfSpace":
        return self._replace(
            normal=layout.spread("HalfSpace: normal", self.normal, x), offset=like(self.offset, x)
        )

    def _excess(self, x: Array) -> Array:
        return positive_part(dot(self.normal, x) - self.offset)

    def _apply(self, x: Array) -> Array:
        return x - divide(self._excess(x), dot(self.normal, self.normal)) * self.normal

    def _violation(self, x: Array) -> Array:
        length = norm(self.normal)
        return namespace(x).where(length > 0, divide(self._excess(x), length), self._excess(x))

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        return (Rows(self.normal[None], jnp.full(1, -jnp.inf, x.dtype), self.offset[None]),)


class Affine(Projection):
    """matrix·x = rhs. Rows may be dependent; conflicting ones are met in the least-squares sense."""

    matrix: matrices.Matrix
    rhs: Array
    _inverse: Array
    limits = {"matrix": FINITE, "rhs": FINITE}

    def __init__(self, matrix: Any, rhs: Any) -> None:
        matrix = matrices.as_matrix("Affine: matrix", matrix)
        self._store(matrix=matrix, rhs=per_row("Affine: rhs", rhs, matrix), _inverse=None)

    def _bind(self, layout: Layout, x: Array) -> "Affine":
        xp, (rows, columns) = namespace(x), self.matrix.shape
        way_out = "Use Polyhedron(matrix, rhs, rhs), which stays sparse."
        memory.require(32 * rows * columns, "The projection onto Affine", way_out)
        matrix = matrices.to_dense(bind_matrix("Affine: matrix", self.matrix, x))
        # Unit rows, so that the rank cut-off does not drop a row for its units.
        weights = divide(like(1, x), root(xp.sum(matrix * matrix, axis=1)))
        inverse = xp.linalg.pinv(matrix * weights[:, None]) * weights if rows else matrix.T
        return self._replace(matrix=matrix, rhs=xp.broadcast_to(like(self.rhs, x), (rows,)), _inverse=inverse)

    def _apply(self, x: Array) -> Array:
        return x - dot(self._inverse, dot(self.matrix, x) - self.rhs)

    def _violation(self, x: Array) -> Array:
        xp, lengths = namespace(x), root(namespace(x).sum(self.matrix * self.matrix, axis=1))
        by_row = xp.abs(dot(self.matrix, x) - self.rhs) / xp.where(lengths > 0, lengths, like(1, x))
        return xp.max(xp.concat([by_row, xp.reshape(super()._violation(x), (1,))]))

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        return (Rows(self.matrix, self.rhs, self.rhs),)
