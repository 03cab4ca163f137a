"""Solving with a matrix that is known by its products: by LU while it is small, else by a Krylov method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse import linalg as krylov

from ..._core.arrays import Array
from ..._core.factorising import factorise_indefinite
from ..._core.lanes import when
from .equation import signs

DENSE_UP_TO = 2000  # variables; here one Jacobian costs as many products as a Krylov solve may take
_COLUMNS = 128  # formed together, which bounds the memory and keeps the work in cache
_KRYLOV_STEPS = 2000
_KRYLOV_ACCURACY = 1e-5  # stiff rows swamp the residual, so a rougher solve would leave the soft ones alone

Operator = Callable[[Array], Array]


def solver(times: Operator, diagonal: Array, free: Array, dense_up_to: int = DENSE_UP_TO) -> Operator:
    """The inverse of `times` + diag(`diagonal`) on the `free` variables. The others get zero."""
    size = len(diagonal)
    whole = lambda v: jnp.where(free, times(jnp.where(free, v, 0)) + diagonal * v, v)
    if size <= dense_up_to:
        inverse = _by_factors(whole, diagonal)
    else:
        inverse = _by_products(whole, diagonal + _typical_entry(times, diagonal))
    return lambda rhs: inverse(jnp.where(free, rhs, 0))


def _by_factors(times: Operator, model: Array) -> Operator:
    size = len(model)
    column = lambda j: times((jnp.arange(size) == j).astype(model.dtype))
    blocks = -(-size // _COLUMNS)
    places = jnp.arange(blocks * -(-size // blocks)).reshape(blocks, -1)
    matrix = jax.lax.map(jax.vmap(column), places).reshape(-1, size)[:size].T
    # Pivoting compares rows, so a barrier's huge entries must be scaled away first.
    scale = jax.lax.rsqrt(jnp.abs(jnp.diagonal(matrix)) + jnp.finfo(model.dtype).tiny)
    inverse = factorise_indefinite(matrix * scale * scale[:, None])
    return lambda rhs: scale * inverse(scale * rhs)


def _typical_entry(times: Operator, model: Array) -> Array:
    """The mean of the diagonal, by Hutchinson's estimate."""
    return jnp.abs(jnp.mean(signs(model, 0) * times(signs(model, 0))))


def _by_products(times: Operator, diagonal: Array) -> Operator:
    """Conjugate gradients if the matrix is symmetric, as for an average of projections; else BiCGSTAB."""
    scale = jax.lax.rsqrt(diagonal)
    scaled = lambda v: scale * times(scale * v)
    p, q = signs(diagonal, 0), signs(diagonal, 1)
    image = scaled(q)
    skew = jnp.abs(p @ image - q @ scaled(p))
    symmetric = skew <= jnp.finfo(p.dtype).eps ** 0.5 * jnp.linalg.norm(image)

    def inverse(rhs: Array) -> Array:
        by = lambda method: (
            lambda: method(scaled, scale * rhs, tol=_KRYLOV_ACCURACY, maxiter=_KRYLOV_STEPS)[0]
        )
        return scale * when(symmetric, by(krylov.cg), when(~symmetric, by(krylov.bicgstab), rhs))

    return inverse
