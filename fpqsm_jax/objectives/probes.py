"""Looking around a point, where the derivative at it says too little."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, epsilon, like, namespace, pattern


def _at_each(function: Callable[[Array], Array], points: Array) -> Array:
    if isinstance(points, jax.Array):
        return jax.vmap(function)(points)
    return namespace(points).stack([function(points[i, :]) for i in range(points.shape[0])])


def _sizes(x: Array) -> Array:
    """|x|, with zeros replaced by a typical entry."""
    xp = namespace(x)
    typical = xp.mean(xp.abs(x))
    return xp.where(x != 0, xp.abs(x), xp.where(typical > 0, typical, like(1, x)))


def bending(function: Callable[[Array], Array], x: Array) -> Array:
    """For each entry of `function`: 1 if its second differences near `x` are only ever positive,
    -1 if only ever negative, else 0. The steps are long, so they cross the kinks of a piecewise
    linear function, which a Hessian would call affine.
    """
    xp, size = namespace(x), x.shape[0]
    steps = np.stack(
        [0.4 * pattern(size), 0.4 * pattern(size, 1), 1 + pattern(size, 2), -30 * (1.1 + pattern(size))]
    )
    offsets = like(np.concatenate([0 * steps[:1], steps, 2 * steps]), x)
    x = jax.lax.stop_gradient(x) if xp is jnp else x
    values = _at_each(function, x + offsets * _sizes(x))
    start, middle, end = values[:1, :], values[1:5, :], values[5:, :]
    second = start + end - 2 * middle
    noise = epsilon(x) ** 0.7 * (xp.abs(start) + xp.abs(middle) + xp.abs(end))
    up, down = second > noise, second < -noise
    verdict = lambda up, down: xp.astype(up, x.dtype) - xp.astype(down, x.dtype)
    near_up, near_down = xp.any(up[:3, :], axis=0), xp.any(down[:3, :], axis=0)
    # The far probe may leave the region that matters, so it counts only if the near ones saw nothing.
    return xp.where(near_up | near_down, verdict(near_up, near_down), verdict(up[3, :], down[3, :]))


def is_usable(direction: Array) -> Array:
    xp = namespace(direction)
    size = xp.max(xp.abs(direction), axis=-1)
    return (size > 0) & (size < np.inf)


def first_usable(gradient: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    """The first finite, nonzero gradient among `points` (else zero), and its index."""
    xp, gradients = namespace(points), _at_each(gradient, points)
    usable = is_usable(gradients)
    index = xp.argmax(xp.astype(usable, xp.int32))
    return xp.where(xp.any(usable), gradients[index, :], like(0, points)), index


def ladder(x: Array) -> Array:
    """Points ever farther from `x`: a hair away first, then towards the origin, then outwards."""
    up = 1.1 + pattern(x.shape[0])
    hair = epsilon(x) ** 0.75
    near = like(np.stack([r * up for r in (hair, -hair, hair**0.5, -(hair**0.5), 1e-2, -1e-2)]), x)
    shrink = like(np.array([[0.75], [0.5], [0.25], [0.1], [1e-2], [1e-4], [1e-8]]), x)
    far = like(np.stack([r * up for r in (0.3, -0.3, 1, -1, 4, -4, 30, -30)]), x)
    return namespace(x).concat([x + near * _sizes(x), shrink * x, x + far * _sizes(x)])


def finite(direction: Array) -> Array:
    xp = namespace(direction)
    return xp.where(xp.isfinite(direction), direction, like(0, direction))
