"""Solving dense linear systems, safely under `vmap`.

Before 0.12, jaxlib hands a large batched LAPACK call to XLA's thread pool and blocks until it is done.
If every thread of the pool makes such a call at once, the process hangs. So batches go in small groups.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib

from .arrays import Array, PyTree

_BLOCKS = jaxlib.__version__.startswith(("0.10.", "0.11."))
_POOLED_FROM = 200_000  # flops in one call, by jaxlib's own estimate


def factorise(matrix: Array) -> Callable[[Array], Array]:
    """A solver for `matrix`. Its answers are NaN if the matrix is not positive definite."""
    # Transposed, a symmetric matrix is in the column order that LAPACK wants.
    cholesky = lambda matrix: jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    lower = _grouped(cholesky, len(matrix) ** 3 / 3)(matrix)
    solve = _grouped(lambda lower, rhs: jax.scipy.linalg.cho_solve((lower, True), rhs), matrix.size)
    return lambda rhs: solve(lower, rhs)


def factorise_indefinite(matrix: Array) -> Callable[[Array], Array]:
    factors = _grouped(jax.scipy.linalg.lu_factor, len(matrix) ** 3)(matrix)
    solve = _grouped(jax.scipy.linalg.lu_solve, matrix.size)
    return lambda rhs: solve(factors, rhs)


def _grouped(function: Callable[..., PyTree], flops: float) -> Callable[..., PyTree]:
    """`function`, whose first argument is the matrix. It cannot be differentiated in reverse mode."""
    if not _BLOCKS:
        return function
    wrapped = jax.custom_batching.custom_vmap(lambda *arguments: function(*arguments))

    @wrapped.def_vmap
    def over_lanes(lanes: int, batched: list[Any], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        together = lambda count: _grouped(jax.vmap(function, axes), count * flops)
        most = max(1, int((_POOLED_FROM - 1) // max(flops, 1)))

        def in_groups(*arguments: PyTree) -> PyTree:
            count = -(-lanes // most)
            size = -(-lanes // count)

            def group(rows: Array) -> PyTree:
                take = lambda is_batched, leaf: leaf[rows] if is_batched else leaf
                return together(size)(*jax.tree.map(take, tuple(batched), arguments))

            results = jax.lax.map(group, jnp.arange(count * size).reshape(count, size) % lanes)
            return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:lanes], results)

        if lanes <= most or not any(jax.tree.leaves(batched[0])):
            result = together(lanes)(*arguments)
        else:
            result = jax.lax.platform_dependent(*arguments, cpu=in_groups, default=jax.vmap(function, axes))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def can_block(executable: Any) -> bool:
    """Whether compiled code may still make such a call, as for an eigenvalue in a user's function."""
    if not _BLOCKS:
        return False
    for sizes, routine in re.findall(r'= \(?\w+\[([\d,]+)\].*target="lapack_.(\w+?)_', executable.as_text()):
        *batch, rows, columns = map(int, sizes.split(","))
        weight = {"potrf": 1 / 3, "trsm": 1, "getrf": 1}.get(routine, 30)
        if math.prod(batch) > 1 and weight * math.prod(batch) * rows**2 * columns >= _POOLED_FROM:
            return True
    return False
