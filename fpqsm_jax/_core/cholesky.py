"""Solving positive definite systems."""

from collections.abc import Callable

import jax

from .arrays import Array


def factorise(matrix: Array) -> Callable[[Array], Array]:
    """A solver for `matrix`. Its answers are NaN if the matrix is not positive definite."""
    # Transposed, a symmetric matrix is in the column order that LAPACK wants.
    lower = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return lambda rhs: jax.scipy.linalg.cho_solve((lower, True), rhs)
