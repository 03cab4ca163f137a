"""One round of cuts: from a fresh ellipsoid until its best point is shown to be the best within it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, divide, select
from ...objectives import probes
from ..model import Model
from .cuts import constraint_cut, objective_cut
from .geometry import Region, around, cut, half_width


class Round(NamedTuple):
    region: Region
    best: Array
    best_offset: Array
    value: Array  # at `best`; infinite until a feasible point is seen
    terms: Array  # what cancels in that value
    bound: Array  # no feasible point of the region is below it
    last: Array  # the centre at the last objective cut
    last_span: Array  # from there to the region's end along the normal
    last_width: Array  # that distance, relative to the centre's size
    influence: Array  # each basis direction's largest share in an objective cut
    least_violation: Array
    emptied: Array  # the depth of the cut that left nothing, in half-widths of the first ellipsoid; else 0
    certain: Array
    stuck: Array  # no cut was to be had
    bad_denominator: Array


def begin(model: Model, x: Array, radii: Array) -> Round:
    region, inf, no = around(model, x, radii), jnp.asarray(jnp.inf, x.dtype), jnp.asarray(False)
    x, zeros = region.x, jnp.zeros_like(x)
    return Round(region, x, zeros, inf, zeros[0], -inf, x, zeros, inf, zeros, inf, zeros[0], ~no, no, no)


def one_cut(
    model: Model,
    now: Round,
    index: Array,
    scale: Array,
    bending: Array,
    slacks: tuple[Array, Array],
    swing: Array,
    tol: Array,
) -> Round:
    region, x = now.region, now.region.x
    limit = constraint_cut(model, x, tol * scale, *slacks)
    # An axis that no cut shortens grows until rounding swamps the rest, so the cube's faces cut it back.
    j = jnp.where(jnp.max(jnp.abs(region.offset)) > 1, jnp.argmax(jnp.abs(region.offset)), index % x.shape[0])
    beyond, length = jnp.abs(region.offset[j]) - 1, jnp.linalg.norm(region.axes[j])
    by_face = (beyond > 0) | (length > 4 * region.dimension)
    feasible = (limit.violation == 0) & ~by_face

    tops, bottoms = model.parts(x)
    value = jnp.max(tops / bottoms)
    usable = feasible & jnp.all(bottoms > 0) & jnp.isfinite(value)
    gradient, certain = objective_cut(model, x, bending, feasible, now.best, value > now.value)
    face = jnp.where(jnp.arange(x.shape[0]) == j, jnp.where(region.offset[j] < 0, -1, 1), 0).astype(x.dtype)
    normal = jnp.where(by_face, face, jnp.where(feasible, gradient, limit.normal) @ region.basis)
    width, u = half_width(region, normal)
    depth, excess = (
        jnp.where(by_face, beyond, jnp.where(feasible, 0, d)) for d in (limit.depth, limit.excess)
    )
    empty = ~feasible & ((depth >= width) & (depth > 0) | (jnp.isinf(now.value) & (excess > 1e3 * width)))
    stuck = ~empty & ~((width > 0) & jnp.isfinite(width))

    improves = usable & (value <= now.value)
    nearer = ~by_face & jnp.isinf(now.value) & (limit.violation < now.least_violation)
    size = jnp.abs(gradient) @ jnp.maximum(jnp.abs(x), 1e-3 * scale)
    after = Round(
        region=select(empty | stuck, region, cut(region, u, jnp.minimum(depth / width, 0.9))),
        best=jnp.where(improves | nearer, x, now.best),
        best_offset=jnp.where(improves | nearer, region.offset, now.best_offset),
        value=jnp.where(improves, value, now.value),
        terms=jnp.where(improves, (jnp.abs(gradient) @ jnp.abs(x)) * model.traits.fractional, now.terms),
        bound=jnp.where(usable, jnp.maximum(now.bound, value - swing * width), now.bound),
        last=jnp.where(usable, x, now.last),
        last_span=jnp.where(usable, region.basis @ (region.axes @ u), now.last_span),
        last_width=jnp.where(usable, divide(width, size), now.last_width),
        influence=jnp.where(
            usable,
            jnp.maximum(now.influence, divide(jnp.abs(normal), jnp.max(jnp.abs(normal)))),
            now.influence,
        ),
        least_violation=jnp.where(nearer, limit.violation, now.least_violation),
        emptied=jnp.where(empty, jnp.clip(divide(excess, jnp.sum(jnp.abs(normal))), 1e-30, 1e30), 0),
        certain=now.certain & (certain | ~feasible),
        stuck=stuck,
        bad_denominator=feasible & jnp.any(bottoms < -jnp.sqrt(tol) * jnp.max(jnp.abs(bottoms))),
    )
    return select((now.emptied > 0) | now.stuck | now.bad_denominator, now, after)


def denominator_swing(model: Model, region: Region, tol: Array) -> Array:
    """The factor by which a denominator can differ between points of the region.

    A cut bounds a − αb, so the bound on the ratio is weaker by this factor. Where a denominator can
    vanish, as on a cone, it is the largest factor that rounding leaves within reach.
    """
    if not model.traits.fractional:
        return jnp.ones_like(tol)
    bottoms, push = jax.linearize(lambda y: model.parts(y)[1], region.x)
    swings = jnp.linalg.norm(jax.vmap(push, 1, 1)(region.basis @ region.axes), axis=1)
    steady = jnp.all(swings < 0.9 * bottoms)
    return jnp.where(
        steady, jnp.max((bottoms + swings) / (bottoms - swings)), jnp.maximum(tol / (300 * model.eps), 30)
    )


def gap_of(model: Model, now: Round, tol: Array) -> tuple[Array, Array]:
    """How much better than `best` a feasible point of the region can be, and the rounding in that."""
    if model.traits.fractional:
        return jnp.where(now.emptied > 0, 0, jnp.maximum(now.value - now.bound, 0)), now.terms
    # A normal's length says nothing, so the region must be thin along it, and the function level across it.
    value_at = lambda y: jnp.max(jnp.divide(*model.parts(y)))
    ends = jnp.stack([now.last + now.last_span, now.last, now.last - now.last_span, now.best * (1 + 2**-10)])
    values = jax.vmap(value_at)(jnp.clip(ends, model.lower, model.upper))
    changes = probes.finite(jnp.abs(values - now.value))
    gap = jnp.where(now.last_width <= tol, jnp.max(changes[:3]), jnp.inf)
    return jnp.where(now.emptied > 0, 0, gap), changes[3] * 2**10
