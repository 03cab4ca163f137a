"""Where the Newton method starts."""

import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core.arrays import Array, divide
from ..model import Model


def interior_start(model: Model, z: Array, scale: Array, margin: Array) -> Array:
    """`z` moved off the bounds, and, for a cold start, resized to fit the rows if that is all it lacks."""
    inset = margin * jnp.minimum(0.3 * scale, 0.25 * (model.upper - model.lower))
    z = jnp.where(model.fixed, model.lower, jnp.clip(z, model.lower + inset, model.upper - inset))
    if model.matrix.shape[0] == 0 or model.level.shape[0]:
        return z
    origin = jnp.clip(0, model.lower, model.upper)
    base, rate = matrices.times(model.matrix, origin), matrices.times(model.matrix, z - origin)
    ends = divide(model.row_lower - base, rate), divide(model.row_upper - base, rate)
    least = jnp.max(jnp.minimum(*ends), initial=0)
    most = jnp.min(jnp.where(rate != 0, jnp.maximum(*ends), jnp.inf))
    too_large = (margin == 1) & (least < most) & (most < 1)
    return jnp.where(too_large, origin + (least + most) / 2 * (z - origin), z)
