"""Two-sided linear inequalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import matrix as matrices
from .._core.arrays import Array, divide, largest, like, namespace, positive_part, root
from .._core.blocks import check_per_row, matrix_and_limits
from .._core.checks import FINITE, LOWER_BOUND, UPPER_BOUND
from .._core.lanes import least_over_lanes
from .._core.layout import Layout
from .base import Set
from .pieces import Piece, Rows

_SCREEN_FROM = 48  # with fewer rows, choosing costs more than it saves


class Polyhedron(Set):
    """lower ≤ matrix·x ≤ upper, as the mean of its 2m half-space projections.

    The matrix is dense, SciPy sparse, BCOO or BCSR, with one column for each entry of x. For a dict x it
    may be a dict, with a block of columns for each key.
    """

    matrix: matrices.Matrix
    lower: Array
    upper: Array
    _lengths: Array  # of the rows, with 1 for a zero row
    _weights: Array  # 1 / (2m·length²)
    limits = {"matrix": FINITE, "lower": LOWER_BOUND, "upper": UPPER_BOUND}
    like_x = ("matrix",)

    def __init__(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        fields = matrix_and_limits("Polyhedron", matrix, lower=lower, upper=upper)
        self._store(**fields, _lengths=None, _weights=None)

    def _bind(self, layout: Layout, x: Array) -> "Polyhedron":
        xp, rows = namespace(x), self.matrix.shape[0]
        matrix = bind_matrix("Polyhedron: matrix", self.matrix, x)
        squares = matrices.row_sums(matrices.entrywise(lambda a: a * a, matrix))
        return self._replace(
            matrix=matrix,
            lower=per_row("Polyhedron: lower", self.lower, matrix, x),
            upper=per_row("Polyhedron: upper", self.upper, matrix, x),
            _lengths=xp.where(squares > 0, root(squares), like(1, x)),
            _weights=divide(like(1, x), 2 * rows * squares),
        )

    def _gaps(self, x: Array) -> tuple[Array, Array]:
        """How far each row is below its lower and above its upper limit."""
        y = matrices.times(self.matrix, x)
        return self.lower - y, y - self.upper

    def _apply(self, x: Array) -> Array:
        below, above = self._gaps(x)
        # Not a clip: when lower > upper both half-spaces pull.
        return x + matrices.transpose_times(
            self.matrix, (positive_part(below) - positive_part(above)) * self._weights
        )

    def _leap(self, x: Array) -> tuple[Array, float]:
        """The projection onto the sum of the violated half-spaces, which undoes the mean's factor of 2m."""
        below, above = map(positive_part, self._gaps(x))
        move = matrices.transpose_times(self.matrix, (below - above) * self._weights)
        return move * divide((below**2 + above**2) @ self._weights, move @ move), 1.0

    def _violation(self, x: Array) -> Array:
        return largest(namespace(x).maximum(*self._gaps(x)) / self._lengths)

    def _violations_on_worst_row(self, x: Array, points: Array) -> Array:
        """The violation of `x`'s worst row at each of `points`, which is a floor for their own."""
        if self.matrix.shape[0] == 0:
            return jnp.zeros_like(points[:, 0])
        i = jnp.argmax(jnp.maximum(*self._gaps(x)) / self._lengths)
        y = jnp.sum(points * matrices.row(self.matrix, i), axis=1)
        return jnp.maximum(self.lower[i] - y, y - self.upper[i]) / self._lengths[i]

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        return (Rows(self.matrix, self.lower, self.upper),)

    def _near(self, x: Array) -> tuple["Polyhedron", Array] | None:
        rows = self.matrix.shape[0]
        if rows < _SCREEN_FROM or isinstance(self.matrix, matrices.Sparse):
            return None
        kept = 8 * -(-rows // 64)
        room = -jnp.maximum(*self._gaps(x)) / self._lengths
        # One choice for the whole batch keeps the products matrix-matrix.
        shared = least_over_lanes(jnp.where(jnp.isnan(room), jnp.inf, room))
        nearest = jnp.sort(jax.lax.top_k(-shared.astype(jnp.float32), kept)[1])
        return jax.tree.map(lambda leaf: leaf[nearest], self), jnp.min(room.at[nearest].set(jnp.inf))


def per_row(name: str, limit: Array, matrix: matrices.Matrix, x: Array) -> Array:
    check_per_row(name, limit, matrix)
    return namespace(x).broadcast_to(like(limit, x), (matrix.shape[0],))


def bind_matrix(name: str, matrix: matrices.Matrix, x: Array) -> matrices.Matrix:
    if matrix.shape[1] != x.shape[0]:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, but x has {x.shape[0]} entries. "
            "Give one column for each entry of x."
        )
    return matrices.matrix_like(matrix, x)
