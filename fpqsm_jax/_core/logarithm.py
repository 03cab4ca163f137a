"""A float64 logarithm that vectorises. On a CPU, XLA's own calls the C library once for each entry."""

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, Operand

_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_SERIES = [2 / (2 * k + 1) for k in reversed(range(10))]  # of 2·atanh(s)/s in s², enough for |s| < 0.172


def vector_log(x: Array) -> Array:
    """log x to within a few ulps, for positive, finite x. It has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Elsewhere XLA's own is vectorised, and a TPU's float64 is emulated, so its bits are not IEEE's to read.
    return jax.lax.platform_dependent(x, cpu=_by_series, default=jnp.log)


def _by_series(x: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)  # from √½ to √2
    s = (mantissa - 1) / (mantissa + 1)
    total: Operand = 0.0
    for coefficient in _SERIES:
        total = total * (s * s) + coefficient
    return exponent.astype(x.dtype) * float(np.log(2)) + s * total
