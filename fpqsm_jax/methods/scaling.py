"""A typical size for each variable, read from the constraints."""

import jax
import jax.numpy as jnp

from .._core import matrix as matrices
from .._core.arrays import Array, divide

_SWEEPS = 3
_START_WEIGHT = 1e-3  # x0 decides only what the constraints leave open


def variable_scale(magnitudes: matrices.Matrix, row_limit: Array, bound: Array, start: Array) -> Array:
    """Sizes at which each row's terms add up to its limit and each variable meets its bound.

    This is a least-squares fit in logarithms, so it follows any change of units, and one odd entry
    moves it little.
    """
    log = lambda values: jnp.log(jnp.where(values > 0, values, 1))
    typical = divide(jnp.sum(jnp.abs(start)), jnp.sum(start != 0, dtype=start.dtype))
    prior = log(jnp.where(start != 0, jnp.abs(start), typical))
    anchor, weight = jnp.where(bound > 0, log(bound), prior), jnp.where(bound > 0, 1, _START_WEIGHT)
    if magnitudes.shape[0] == 0:
        return jnp.exp(anchor)
    present, logs = matrices.entrywise(jnp.sign, magnitudes), matrices.entrywise(log, magnitudes)
    counts, row_logs = jnp.maximum(matrices.row_sums(present), 1), matrices.row_sums(logs)
    ones = jnp.ones_like(counts)
    uses, column_logs = matrices.transpose_times(present, ones), matrices.transpose_times(logs, ones)

    def sweep(_: int, sizes: Array) -> Array:
        mean_term = (row_logs + matrices.times(present, sizes)) / counts
        term = jnp.where(row_limit > 0, log(row_limit / counts), mean_term)
        total = matrices.transpose_times(present, term) - column_logs + weight * anchor
        return (total / (uses + weight)).astype(sizes.dtype)

    return jnp.exp(jax.lax.fori_loop(0, _SWEEPS, sweep, anchor))
