"""What the mappings prove.

For a nonexpansive T and any y, every fixed point z has (y − T(y))·(y − z) ≥ ‖y − T(y)‖²/2. Sums of these
half-spaces bound the optimum, or show that there is no fixed point.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import Array, pattern
from .equation import Equation, Forces, Level, Stage, lengths

_PROBE_DISTANCES = 4.0 ** np.arange(-4, 3)  # in sizes of x: from near x to well outside the set
_ROUNDINGS = 16  # a probe this many roundings away has fresh errors, and is nearly always on the same piece


def best_gain(equation: Equation, y: Array, slope: Array, reach: Array) -> Array:
    """The most that slope·(y − z) can be, for z within the bounds and within `reach` of `y`."""
    room = jnp.where(slope > 0, y - equation.lower, equation.upper - y)
    return jnp.abs(slope) @ jnp.clip(room, 0, reach)


def lagrangian(equation: Equation, y: Array, level: Level, stage: Stage, forces: Forces) -> Array:
    """The value at `y` of a plane below the Lagrangian, with each half-space taken to pass through `y`."""

    def at(stage: Stage | None) -> Array:
        return equation.objective(y, level, stage) + forces.constraints @ equation.excess(y, stage)

    rounded, cost = jax.jvp(lambda blur: at(stage._replace(blur=blur)), (stage.blur,), (stage.blur,))
    return level.value + jnp.minimum(rounded - cost, at(None))


def depth(equation: Equation, y: Array, moves: Array, stage: Stage, fixed_point: Array) -> Array:
    """What the bound gains as each half-space slides from `y` towards `fixed_point`.

    Where T is affine between the two, every point on the way has the same normal, so the half-space
    slides all the way. A bend at the midpoint is charged for: for a mean of half-space projections,
    that charge is at least what the slide would wrongly gain.
    """
    offset = y - fixed_point
    bends = lengths(2 * equation.moves(fixed_point + offset / 2) - moves)
    return jnp.sum(jnp.maximum(moves @ offset - bends * lengths(offset), 0) / stage.steps)


def excludes_all(
    equation: Equation, x: Array, forces: Forces, stage: Stage, home: Array, far: Array
) -> Array:
    """Whether the half-spaces at `x` leave no point within `far` of `home`, and need a mapping for that."""
    normal = jnp.sum(forces.moves / stage.steps[:, None], axis=0) + equation.normal(x, forces.constraints)
    beyond = jnp.sum(lengths(forces.moves) ** 2 / stage.steps) / 2
    others = forces.constraints @ equation.excess(x)
    margin = beyond + others + normal @ (home - x) - best_gain(equation, home, normal, far)
    # Half of the depth is left over to cover rounding.
    return (margin > (beyond + jnp.abs(others)) / 2) & (beyond > equation.eps**0.5 * others)


def nudge(x: Array, sizes: Array) -> Array:
    """A change in `x` that is a little more than its rounding."""
    return _ROUNDINGS * jnp.finfo(x.dtype).eps * sizes * jnp.asarray(pattern(len(x)), x.dtype)


def rounding(equation: Equation, x: Array, moves: Array, sizes: Array) -> Array:
    """The length of each mapping's rounding error near `x`, which is more than x's own if terms cancel."""
    step = (x + nudge(x, sizes)) - x
    measured = lengths(equation.moves(x + step) + equation.moves(x - step) - 2 * moves) / 2
    least = equation.eps * (lengths(x) + equation.eps**0.5 * lengths(sizes))
    # A mapping that jumps is not merely noisy.
    return jnp.clip(jnp.nan_to_num(measured), least, equation.eps**0.75 * lengths(sizes))


def expands(equation: Equation, x: Array, sizes: Array, downhill: Array, settled: Array) -> Array:
    """Whether some mapping takes two points near `x`, and within the bounds, farther apart.

    If `settled`, `x` is a fixed point, and only distances from it count: the half-spaces need no more.
    """
    directions = jnp.stack([downhill, *(jnp.asarray(pattern(len(x), i), x.dtype) for i in range(2))])
    directions *= (lengths(sizes) / lengths(directions))[:, None]
    distances = jnp.asarray(_PROBE_DISTANCES, x.dtype)
    offsets: Array = (jnp.concatenate([distances, -distances])[:, None, None] * directions).reshape(
        -1, len(x)
    )
    offsets = equation.clipped(x + jnp.concatenate([jnp.zeros_like(x)[None], jnp.nan_to_num(offsets)])) - x
    images = offsets[:, None] - jax.lax.map(lambda offset: equation.moves(x + offset), offsets)
    margin = equation.eps**0.5 * (lengths(sizes) + lengths(images[0]))

    def apart(partners: Array) -> Array:
        before = lengths(offsets - offsets[partners])[:, None]
        return jnp.any(lengths(images - images[partners]) > (1 + equation.eps**0.5) * before + margin)

    places = jnp.arange(len(offsets))
    return apart(0 * places) | (~settled & apart(jnp.maximum(places - len(directions), 0)))
