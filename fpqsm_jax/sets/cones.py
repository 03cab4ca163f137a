"""The second-order and positive semidefinite cones."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, divide, dot, namespace, norm, positive_part
from .._core.layout import Layout
from .._core.matrix import Sparse
from .base import Projection
from .pieces import Bounds, Curved, Piece, Rows


class SecondOrderCone(Projection):
    """‖x[:-1]‖ ≤ x[-1]."""

    def _apply(self, x: Array) -> Array:
        xp, base, height = namespace(x), x[:-1], x[-1]
        radius = norm(base)
        level = positive_part(radius + height) / 2
        return xp.where(
            radius <= height, x, xp.concat([divide(level, radius) * base, xp.reshape(level, (1,))])
        )

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        # ‖base‖²/height − height is convex, and unlike ‖base‖ − height it is smooth on the axis.
        function = lambda y: (
            (divide(jnp.sum(y[:-1] ** 2), y[-1]) - y[-1])[None] / 2 + jnp.where(y[-1] > 0, 0, norm(y))
        )
        free = jnp.full_like(x, jnp.inf)
        return Curved(function, jnp.zeros(1, x.dtype)), Bounds((-free).at[-1].set(0), free)


class PositiveSemidefinite(Projection):
    """Symmetric matrices with no negative eigenvalue. x must be one square matrix."""

    def _bind(self, layout: Layout, x: Array) -> "PositiveSemidefinite":
        shape = layout.shapes[0]
        if len(layout.shapes) != 1 or len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                f"PositiveSemidefinite needs x to be one square matrix, got shape {shape}. Reshape x0."
            )
        return self

    def _apply(self, x: Array) -> Array:
        clip = _clip_with_derivative if isinstance(x, jax.Array) else _clip_eigenvalues
        return namespace(x).reshape(clip(_symmetric(x)), (-1,))

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        side = math.isqrt(x.shape[0])
        i, j = np.triu_indices(side, 1)
        signs, zeros = jnp.repeat(jnp.array([1, -1], x.dtype), len(i)), jnp.zeros(len(i), x.dtype)
        mirror = Sparse(
            signs, jnp.tile(jnp.arange(len(i)), 2), jnp.r_[i * side + j, j * side + i], (len(i), side**2)
        )
        lowest = lambda y: -jnp.linalg.eigvalsh(_symmetric(y))[:1]
        return Curved(lowest, jnp.zeros(1, x.dtype), newton=False), Rows(mirror, zeros, zeros)


def _symmetric(x: Array) -> Array:
    square = namespace(x).reshape(x, (math.isqrt(x.shape[0]), -1))
    return (square + square.T) / 2


def _clip_eigenvalues(matrix: Array) -> Array:
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return dot(vectors * positive_part(values), vectors.T)


_clip_with_derivative = jax.custom_jvp(_clip_eigenvalues)


@_clip_with_derivative.defjvp
def _clip_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Divided differences, which stay finite at the repeated eigenvalues that break `eigh`'s rule."""
    values, vectors = jnp.linalg.eigh(primals[0])
    kept = positive_part(values)
    slopes = divide(kept[:, None] + kept, jnp.abs(values)[:, None] + jnp.abs(values))
    turned = dot(dot(vectors.T, tangents[0]), vectors)
    return dot(vectors * kept, vectors.T), dot(dot(vectors, slopes * turned), vectors.T)
