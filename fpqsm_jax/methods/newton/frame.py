"""The problem linearised at one point, as one vector of constraints c(z) ≤ 0.

Steps are taken in the projective chart z ↦ z / b(z), with b the denominator made linear at the
point. There a ratio is a convex function and linear constraints stay linear, so this is Newton's
method on the Charnes-Cooper form, without the change of variables. The chart replaces each
constraint's gradient J by J − c·qᵀ, where q = ∇b / b, and adds one constraint: b stays finite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core.arrays import Array
from ..model import Model, finite_size


class Blocks(NamedTuple):
    """A vector over the constraints, in its parts."""

    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    curved: Array
    ratios: Array  # ratioᵢ ≤ level; empty for a single ratio
    chart: Array

    def join(self) -> Array:
        return jnp.concatenate(self)


def counts(model: Model) -> list[int]:
    rows = model.matrix.shape[0]
    return [rows, rows, model.width, model.width, model.level.shape[0], model.ratios * model.has_level, 1]


def split(model: Model, vector: Array) -> Blocks:
    return Blocks(*jax.lax.split(vector, counts(model)))


def filled(model: Model, dtype: Any, **parts: Array) -> Array:
    """A vector over the constraints that is zero outside `parts`."""
    blocks = [
        jnp.broadcast_to(jnp.asarray(parts.get(n, 0), dtype), c)
        for n, c in zip(Blocks._fields, counts(model))
    ]
    return jnp.concatenate(blocks)


class Kinds(NamedTuple):
    inequality: Array  # among the user's constraints
    equality: Array
    objective: Array  # the ratios and the chart
    limit: Array  # the size of each constraint's constant


def kinds(model: Model) -> Kinds:
    finite, free = jnp.isfinite, ~model.fixed
    inequality = filled(
        model,
        bool,
        row_lower=finite(model.row_lower) & ~model.equal_rows,
        row_upper=finite(model.row_upper) & ~model.equal_rows,
        lower=finite(model.lower) & free,
        upper=finite(model.upper) & free,
        curved=finite(model.level),
    )
    limits = dict(row_lower=model.row_lower, row_upper=model.row_upper, lower=model.lower, upper=model.upper)
    return Kinds(
        inequality,
        filled(model, bool, row_upper=model.equal_rows),
        filled(model, bool, ratios=True, chart=True),
        finite_size(filled(model, model.dtype, curved=model.level, **limits)),
    )


def with_jacobian(function: Callable[[Array], Array], z: Array, outputs: int) -> tuple[Array, Array]:
    if outputs == 0:
        return jnp.zeros(0, z.dtype), jnp.zeros((0, z.shape[0]), z.dtype)
    differentiate = jax.jacrev if outputs <= z.shape[0] else jax.jacfwd
    jacobian, values = differentiate(lambda y: (function(y),) * 2, has_aux=True)(z)
    return values, jacobian


class Ratios(NamedTuple):
    """The objective at a point. Where it is not `usable`, the rest is harmless filler."""

    usable: Array
    defined: Array
    tops: Array
    bottoms: Array
    top_slopes: Array
    bottom_slopes: Array
    value: Array
    wrong_sign: Array  # a − αb is not convex here, so the numerator alone is minimised
    terms: Array  # for each variable, the sizes that cancel in the gradient


def evaluate_ratios(model: Model, z: Array, bending: Array) -> Ratios:
    k = model.ratios
    both, slopes = with_jacobian(lambda y: jnp.concatenate(model.parts(y)), z, 2 * k)
    slopes = jnp.where(model.fixed, 0, slopes)
    defined = jnp.all(jnp.isfinite(both)) & jnp.all(jnp.isfinite(slopes))
    usable = defined & jnp.all(both[k:] > 0)
    both, slopes = jnp.where(usable, both, 1), jnp.where(usable, slopes, 0)
    tops, bottoms, top_slopes, bottom_slopes = both[:k], both[k:], slopes[:k], slopes[k:]
    value = jnp.max(tops / bottoms)
    terms = jnp.max((jnp.abs(top_slopes) + jnp.abs(value * bottom_slopes)) / bottoms[:, None], axis=0)
    noise = 100 * model.eps * (terms @ jnp.abs(z))
    wrong_sign = (
        jnp.any(value * bending > noise) if not model.traits.affine_denominator else jnp.asarray(False)
    )
    return Ratios(usable, defined, tops, bottoms, top_slopes, bottom_slopes, value, wrong_sign, terms)


class Limits(NamedTuple):
    """The user's constraints at a point."""

    values: Array
    curved_slopes: Array
    terms: Array  # Σ|coefficient·z| + |constant|


def evaluate_limits(model: Model, kind: Kinds, z: Array, floor: Array) -> Limits:
    y, sizes = matrices.times(model.matrix, z), jnp.maximum(jnp.abs(z), floor)
    curved, slopes = with_jacobian(model.curved, z, model.level.shape[0])
    slopes = jnp.where(jnp.isfinite(model.level)[:, None], slopes, 0)
    values = filled(
        model,
        z.dtype,
        row_lower=model.row_lower - y,
        row_upper=y - model.row_upper,
        lower=model.lower - z,
        upper=z - model.upper,
        curved=curved - model.level,
    )
    rows = matrices.times(model.magnitudes, sizes)
    terms = filled(
        model,
        z.dtype,
        row_lower=rows,
        row_upper=rows,
        lower=sizes,
        upper=sizes,
        curved=jnp.abs(slopes) @ sizes,
    )
    # A row of zeros with a zero limit holds everywhere, and would leave no interior.
    counted = (kind.inequality | kind.equality) & ((terms + kind.limit > 0) | (values != 0))
    terms = terms + kind.limit
    return Limits(
        jnp.where(counted, values, 0),
        slopes,
        jnp.where(counted, jnp.where(terms > 0, terms, jnp.abs(values)), 0),
    )


class Frame(NamedTuple):
    model: Model
    values: Array
    slopes: Array  # of the curved constraints, then the ratios
    chart: Array
    gradient: Array
    level: Array  # the α of a − αb

    def times(self, v: Array) -> Array:
        """How the constraints change along `v`."""
        y = matrices.times(self.model.matrix, v)
        plain = jnp.concatenate([-y, y, -v, v, self.slopes @ v, jnp.zeros(1, v.dtype)])
        return plain - self.values * (self.chart @ v)

    def pull(self, weights: Array, bounds: bool = True) -> Array:
        """Σ weightᵢ·∇cᵢ, outside the chart."""
        w = split(self.model, weights)
        total = matrices.transpose_times(self.model.matrix, w.row_upper - w.row_lower)
        total += jnp.concatenate([w.curved, w.ratios]) @ self.slopes
        return total + w.upper - w.lower if bounds else total

    def transpose_times(self, weights: Array) -> Array:
        return self.pull(weights) - self.chart * (self.values @ weights)


def linearise(
    model: Model, z: Array, limits: Limits, ratios: Ratios, weights: Array, optimising: Array
) -> Frame:
    """`weights` are the ratios' multipliers. Until `optimising`, the objective is left out."""
    level = z[-1] if model.has_level else ratios.value
    bottom_slopes = jnp.where(ratios.wrong_sign, 0, ratios.bottom_slopes) / ratios.bottoms[:, None]
    slopes = ratios.top_slopes / ratios.bottoms[:, None] - level * bottom_slopes
    values = limits.values - filled(model, z.dtype, chart=1)
    if model.has_level:
        gradient = jnp.zeros_like(z).at[-1].set(1)
        chart = weights @ bottom_slopes / jnp.maximum(jnp.sum(weights), jnp.finfo(z.dtype).tiny)
        values += filled(model, z.dtype, ratios=ratios.tops / ratios.bottoms - level)
        slopes = jnp.concatenate([limits.curved_slopes, slopes - gradient])
    else:
        gradient, chart, slopes = slopes[0], bottom_slopes[0], limits.curved_slopes
    return Frame(model, values, slopes, optimising * chart, optimising * gradient, level)
