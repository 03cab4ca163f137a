"""Cholesky's factorisation, a row at a time for all lanes."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹ for matrix = L·Lᵀ.

    The operations on rows that turn the matrix into Lᵀ turn I into that. Each column of I takes the
    place of the one that has just been eliminated.
    """
    size = len(matrix)
    places = np.arange(size, dtype=np.int32)[:, None]
    at = lambda array, k: lax.dynamic_index_in_dim(array, k, 0, False, allow_negative_indices=False)

    def step(k: Array, carry: Array) -> Array:
        row = at(carry, k)
        scale = lax.optimization_barrier(1 / jnp.sqrt(at(row, k)))
        others = (places != k).astype(matrix.dtype)
        shares = jnp.where(places > k, row * scale, others - 1)
        kept, row = others * others[:, None], jnp.where(places == k, 1, row) * scale
        kept, shares, row = lax.optimization_barrier((kept, shares, row))
        return kept * carry - shares[:, None] * row

    done = lax.fori_loop(np.int32(0), np.int32(size), step, matrix)
    return jnp.where(places <= places[:, None], done, 0)
