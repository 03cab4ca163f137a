"""Measuring a point: how far from feasible and from optimal, and whether no point is feasible."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core.arrays import Array, divide
from .frame import Frame, Kinds, Limits, Ratios, split


class Measure(NamedTuple):
    gap: Array  # how much better a feasible point within reach can be
    residual: Array  # the part of it that is not complementarity
    infeasible: Array


def _drop(frame: Frame, z: Array, slope: Array, noise: Array, reach: Array) -> Array:
    """How far a linear function can fall from `z`, within the bounds and within `reach`."""
    room = jnp.where(slope > 0, z - frame.model.lower, frame.model.upper - z)
    return jnp.sum(jnp.maximum(jnp.abs(slope) - noise, 0) * jnp.clip(room, 0, reach))


def measure(
    frame: Frame,
    kind: Kinds,
    limits: Limits,
    ratios: Ratios,
    z: Array,
    dual: Array,
    scale: Array,
    stiffness: Array,
    tol: Array,
) -> Measure:
    """Weak duality. The Lagrangian of a − αb is convex, so it lies above its tangent at `z`."""
    model, parts, size = frame.model, split(frame.model, dual), jnp.abs(z)
    rounding = 8 * model.eps
    pulls = matrices.transpose_times(model.magnitudes, jnp.abs(parts.row_upper) + parts.row_lower)
    pulls += parts.curved @ jnp.abs(limits.curved_slopes)
    terms = ratios.terms + pulls + jnp.abs(frame.gradient)
    natural = jnp.abs(ratios.value) + ratios.terms @ size
    if model.has_level:
        scale = scale.at[-1].set(0)
    # A variable at zero is given the distance over which its terms would matter.
    reach = jnp.maximum(size, jnp.where(terms * scale > natural, divide(natural, terms), scale))

    products = split(model, dual * frame.values)
    of_rows = jnp.concatenate([products.row_lower, products.row_upper, products.curved])
    pull = frame.pull(dual, bounds=False)
    slope = frame.gradient + pull
    noise = rounding * (terms + stiffness * size)
    drop = _drop(frame, z, slope, noise, reach)
    gap = (
        jnp.sum(jnp.abs(of_rows))
        + jnp.sum(jnp.abs(products.ratios))
        + jnp.abs(ratios.value - frame.level)
        + drop
    )
    gap += _inward_gain(frame, ratios, z, dual, slope, scale, noise @ size)
    residual = jnp.maximum(
        jnp.abs(slope + parts.upper - parts.lower - frame.chart * jnp.sum(dual * frame.values)) - noise, 0
    )

    # Farkas: a combination of the constraints that is positive wherever the bounds allow.
    if model.has_level:
        pull -= parts.ratios @ frame.slopes[parts.curved.shape[0] :]
    far = jnp.maximum(size, scale) / tol
    margin = jnp.sum(of_rows) - _drop(frame, z, pull, 16 * rounding * pulls, far)
    of_sizes = split(model, jnp.abs(dual) * limits.terms)
    needed = jnp.maximum(tol / 10, 4 * rounding) * sum(
        map(jnp.sum, (of_sizes.row_lower, of_sizes.row_upper, of_sizes.curved))
    )
    return Measure(gap, jnp.where(model.fixed, 0, residual) @ reach, margin > needed)


def _inward_gain(
    frame: Frame, ratios: Ratios, z: Array, dual: Array, slope: Array, scale: Array, noise: Array
) -> Array:
    """What coming in from far away could gain. Out there a ratio is nearly flat, whatever lies within."""
    model, parts = frame.model, split(frame.model, dual)
    outward = (slope + parts.upper - parts.lower)[: model.size] @ z[: model.size] - dual[:-1] @ frame.values[
        :-1
    ]
    constant = jnp.abs(ratios.tops - ratios.top_slopes @ z) + jnp.abs(
        ratios.value * (ratios.bottoms - ratios.bottom_slopes @ z)
    )
    constant, terms = jnp.max(constant / ratios.bottoms), ratios.terms @ jnp.abs(z)
    growth = jnp.where(constant > 100 * model.eps * terms, divide(terms, constant), 1)
    growth = jnp.maximum(growth, jnp.max(divide(jnp.abs(z), scale)))
    # Up to this factor the ordinary bound covers it, and the product would only magnify its slack.
    matters = jnp.any(frame.chart != 0) & (growth > 100)
    return jnp.where(matters, jnp.maximum(outward - 4 * noise, 0) * growth / 100, 0)
