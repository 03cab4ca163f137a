"""A half-space and an affine subspace."""

import functools
import math
from typing import Any

import jax.numpy as jnp

from .._core import matrix as matrices
from .._core import memory
from .._core.arrays import Array, PyTree, divide, dot, like, namespace, norm, positive_part, root
from .._core.blocks import matrix_and_limits
from .._core.checks import FINITE, UPPER_BOUND, real
from .._core.factorising import pinv
from .._core.layout import Layout, as_tree
from .base import Projection
from .pieces import Piece, Rows
from .polyhedron import bind_matrix, per_row

_BYTES_AN_ENTRY = 32  # the dense matrix, two factors and the pseudo-inverse, in float64


class HalfSpace(Projection):
    """normal·x ≤ offset."""

    normal: PyTree
    offset: Array
    limits = {"normal": FINITE, "offset": UPPER_BOUND}
    like_x = ("normal",)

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
        return (Rows(self.normal[None], like([-math.inf], x), self.offset[None]),)


class Affine(Projection):
    """matrix·x = rhs. Rows may be dependent; conflicting ones are met in the least-squares sense.

    The matrix is given as for `Polyhedron`.
    """

    matrix: matrices.Matrix
    rhs: Array
    _inverse: Array
    limits = {"matrix": FINITE, "rhs": FINITE}
    like_x = ("matrix",)

    def __init__(self, matrix: Any, rhs: Any) -> None:
        self._store(**matrix_and_limits("Affine", matrix, rhs=rhs), _inverse=None)

    def _bind(self, layout: Layout, x: Array) -> "Affine":
        rhs = per_row("Affine: rhs", self.rhs, self.matrix, x)
        bound = self._replace(matrix=bind_matrix("Affine: matrix", self.matrix, x), rhs=rhs, _inverse=None)
        # JAX must have it before any loop begins, and `jit` drops it if no one projects.
        early = namespace(x) is jnp and bound._dense_bytes() <= memory.capacity()
        return bound._replace(_inverse=bound._pseudo_inverse) if early else bound

    def _dense_bytes(self) -> int:
        return _BYTES_AN_ENTRY * math.prod(self.matrix.shape)

    def _lengths(self) -> Array:
        return root(matrices.row_sums(matrices.entrywise(lambda a: a * a, self.matrix)))

    @functools.cached_property
    def _pseudo_inverse(self) -> Array:
        if self._inverse is not None:
            return self._inverse
        way_out = "Use Polyhedron(matrix, rhs, rhs), which stays sparse."
        memory.require(self._dense_bytes(), "The projection onto Affine", way_out)
        # Unit rows, so that the rank cut-off does not drop a row for its units.
        matrix, weights = matrices.to_dense(self.matrix), divide(like(1, self.rhs), self._lengths())
        return pinv(matrix * weights[:, None]) * weights if matrix.shape[0] else matrix.T

    def _apply(self, x: Array) -> Array:
        return x - dot(self._pseudo_inverse, matrices.times(self.matrix, x) - self.rhs)

    def _violation(self, x: Array) -> Array:
        xp, lengths = namespace(x), self._lengths()
        by_row = xp.abs(matrices.times(self.matrix, x) - self.rhs) / xp.where(
            lengths > 0, lengths, like(1, x)
        )
        return xp.max(xp.concat([by_row, xp.reshape(super()._violation(x), (1,))]))

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        return (Rows(self.matrix, self.rhs, self.rhs),)
