"""The Newton system solved for the rows' multipliers, when the Hessian is diagonal plus low rank.

The system is K + RᵀR, where K holds all but the rows and is inverted in O(n), and R is the rows,
weighted and in the chart. That leaves I + R·K⁻¹·Rᵀ. Unlike the whole system it stays well
conditioned as rows become active, and rows far from their limits hardly count in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core.arrays import Array, divide
from ..._core.factorising import factorise
from ..model import Model
from .frame import Frame, filled, split
from .hessian import Hessian
from .system import Damping, Solved, System, conjugate_gradients

PAYS_FROM = 160  # variables; below this the whole system is cheap, and a second way only slows compilation


def suits(model: Model) -> bool:
    return model.traits.separable and not model.level.shape[0]


class _Parts(NamedTuple):
    frame: Frame
    inverse: Callable[[Array], Array]  # K⁻¹, along the last axis
    inverse_diagonal: Array
    roots: Array  # of the rows' weights
    offsets: Array  # a row of R is root·(row − offset·chart)
    system: System  # without its `solve`

    def rows(self, v: Array) -> Array:
        along = matrices.times(self.frame.model.matrix, v)
        return self.roots * (along - self.offsets * (self.frame.chart @ v))

    def pull(self, y: Array) -> Array:
        weights = self.roots * y
        pulled = matrices.transpose_times(self.frame.model.matrix, weights)
        return pulled - (self.offsets @ weights) * self.frame.chart

    def resting(self, shift: Array) -> Array:
        """The R·v that leaves the rows' multipliers as they are."""
        shifts = split(self.frame.model, shift)
        return divide(shifts.row_lower - shifts.row_upper, self.roots)

    def rows_of(self, change: Array, step: Array) -> Array:
        """R·step, read from the constraints' change."""
        model = self.frame.model
        upper = split(model, self.frame.values).row_upper
        return self.roots * (
            split(model, change).row_upper + (upper - self.offsets) * (self.frame.chart @ step)
        )

    def corrected(self, change: Array, error: Array) -> Array:
        """A stiff row's multiplier would magnify any error in R·step, so it takes the solved-for value."""
        error = divide(error, self.roots)
        return change + filled(self.frame.model, change.dtype, row_lower=-error, row_upper=error)


def _parts(frame: Frame, hessian: Hessian, d: Array, damping: Damping) -> _Parts:
    model = frame.model
    weight, value = split(model, d), split(model, frame.values)
    totals = weight.row_lower + weight.row_upper
    offsets = divide(weight.row_upper * value.row_upper - weight.row_lower * value.row_lower, totals)
    stiffness = jnp.abs(hessian.diagonal)
    extra = damping.floor + (damping.of_hessian + 30 * damping.relative) * stiffness
    diagonal = hessian.diagonal + weight.lower + weight.upper + extra
    inverse_diagonal = jnp.where(model.fixed, 0, 1 / diagonal)

    on_chart = weight.lower @ value.lower**2 + weight.upper @ value.upper**2 + weight.chart[0]
    on_chart += divide(weight.row_lower, totals) * weight.row_upper @ (value.row_lower + value.row_upper) ** 2
    (on_outer, outer), crossed = hessian.outer[0], weight.upper * value.upper - weight.lower * value.lower
    vectors = jnp.stack([outer, frame.chart, crossed])
    lengths = jnp.sqrt(vectors**2 @ inverse_diagonal)
    vectors = divide(vectors, lengths[:, None])
    middle = (
        jnp.array([[on_outer, 0, 0], [0, on_chart, -1], [0, -1, 0]], d.dtype) * lengths * lengths[:, None]
    )
    scaled = vectors * inverse_diagonal
    core = jnp.linalg.solve(jnp.eye(3, dtype=d.dtype) + middle @ (scaled @ vectors.T), middle) @ scaled

    def inverse(r: Array) -> Array:
        if r.ndim == 1:  # as sums, which fuse; a product with three rows is mostly overhead
            return r * inverse_diagonal - sum(jnp.sum(r * u) * v for u, v in zip(scaled, core))
        return r * inverse_diagonal - (r @ scaled.T) @ core

    system = System(NotImplemented, lambda v: v @ hessian.times(v) + extra @ v**2, stiffness)
    return _Parts(frame, inverse, inverse_diagonal, jnp.sqrt(totals), offsets, system)


def by_iteration(
    frame: Frame, hessian: Hessian, d: Array, damping: Damping, terms: Array, accuracy: Array, natural: Array
) -> System:
    """Conjugate gradients over all rows, to an `accuracy` relative to their `terms` and the objective."""
    parts = _parts(frame, hessian, d, damping)
    squares = matrices.entrywise(jnp.square, frame.model.matrix)
    inverse = 1 / (1 + parts.roots**2 * matrices.times(squares, parts.inverse_diagonal))
    sizes = split(frame.model, terms)
    allowed = jnp.where(
        inverse < 0.5, accuracy * parts.roots * jnp.maximum(sizes.row_lower, sizes.row_upper), jnp.inf
    )
    product = lambda y: y + parts.rows(parts.inverse(parts.pull(y)))

    def solve(r: Array, shift: Array) -> Solved:
        rest = parts.resting(shift)
        r = r - parts.pull(rest)
        rhs = parts.rows(parts.inverse(r)) - rest
        energy = jnp.minimum(accuracy**2 * natural, 1e-2 * rhs @ (inverse * rhs))
        enough = lambda left: (left @ (inverse * left) <= energy) & jnp.all(jnp.abs(left) <= allowed)
        y = conjugate_gradients(product, rhs, inverse, enough)
        step = parts.inverse(r - parts.pull(y))
        change = frame.times(step)
        error = jnp.where(inverse < 0.5, rest + y - parts.rows_of(change, step), 0)
        return Solved(step, parts.corrected(change, error), jnp.asarray(True))

    return parts.system._replace(solve=solve)


def by_nearest_rows(frame: Frame, hessian: Hessian, d: Array, damping: Damping, terms: Array) -> System:
    """A factorisation over the rows of most weight. The step is trusted if the others prove not to matter."""
    model, parts = frame.model, _parts(frame, hessian, d, damping)
    count, sizes = min(model.matrix.shape[0], 8 * -(-model.width // 64) - 1), split(model, terms)
    importance = jnp.log(parts.roots * jnp.maximum(sizes.row_lower, sizes.row_upper))
    kept = jax.lax.top_k(importance.astype(jnp.float32), count)[1]
    dropped = jnp.ones(importance.shape, bool).at[kept].set(False)
    rows = parts.roots[kept, None] * (model.matrix[kept] - parts.offsets[kept, None] * frame.chart)
    # One more row stands for the others along z, where a homogeneous objective has no curvature of its own.
    along = jnp.where(dropped, parts.rows(hessian.at), 0)
    rows = jnp.concatenate([rows, parts.pull(divide(along, jnp.linalg.norm(along)))[None]])
    images = parts.inverse(rows)
    solve_rows = factorise(jnp.eye(count + 1, dtype=d.dtype) + images @ rows.T)

    def solve(r: Array, shift: Array) -> Solved:
        rest = jnp.pad(parts.resting(shift)[kept], (0, 1))
        free = parts.inverse(r - rest @ rows)
        y = solve_rows(rows @ free - rest)
        step = free - y @ images
        change = frame.times(step)
        actual = parts.rows_of(change, step)
        error = jnp.zeros_like(actual).at[kept].set((rest + y)[:-1] - actual[kept])
        ignored = jnp.sum(jnp.where(dropped, actual**2, 0)) - y[-1] ** 2
        counted = parts.system.bend(step) + d @ change**2
        trusted = (ignored <= 0.1 * counted) & (error @ error <= 1e-4 * counted)
        return Solved(step, parts.corrected(change, error), trusted)

    return parts.system._replace(solve=solve)
