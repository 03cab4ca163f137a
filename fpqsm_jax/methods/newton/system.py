"""The Newton system (H + JᵀDJ)·v = r: by Cholesky, or by conjugate gradients where that would not fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core.arrays import Array, divide, pattern
from ..._core.cholesky import factorise
from ..model import Model
from .frame import Frame, Ratios, split

_CG_STEPS = 1000


class Hessian(NamedTuple):
    """diag(diagonal) + Σ cᵢ·uᵢuᵢᵀ + the Hessian of `function`, if there is one."""

    diagonal: Array
    outer: list[tuple[Array, Array]]
    slope: Callable[[Array], Array] | None
    at: Array

    def times(self, v: Array) -> Array:
        total = self.diagonal * v + sum(c * (u @ v) * u for c, u in self.outer)
        return total if self.slope is None else total + jax.jvp(self.slope, (self.at,), (v,))[1]

    def dense(self) -> Array:
        total = jnp.diag(self.diagonal) + sum(c * u[:, None] * u for c, u in self.outer)
        return total if self.slope is None else total + jax.jacfwd(self.slope)(self.at)

    def estimated_diagonal(self) -> Array:
        """Exact for a diagonal Hessian; enough to precondition any other."""
        if self.slope is None:
            return jnp.abs(self.diagonal)
        signs = jnp.sign(jnp.asarray(pattern(self.at.shape[0]), self.at.dtype))
        return jnp.abs(self.times(signs))


def lagrangian_hessian(
    model: Model,
    z: Array,
    ratios: Ratios,
    level: Array,
    weights: Array,
    curved_weights: Array,
    optimising: Array,
) -> Hessian:
    """Of Σ weightᵢ·(aᵢ − level·bᵢ)/bᵢ(z) + Σ curved_weightᵢ·curvedᵢ."""
    declared = model.objective._hessian(z[: model.size])
    on_tops = weights / ratios.bottoms
    pad = lambda v: jnp.where(optimising & ~model.fixed, jnp.pad(v, (0, model.width - model.size)), 0)
    slopes, diagonal, outer = [], jnp.zeros_like(z), []
    if declared is not None:
        factor = jnp.where(optimising, model.sign * on_tops[0], 0)
        diagonal, outer = (
            pad(factor * declared[0]),
            [(jnp.where(optimising, factor * declared[2], 0), pad(declared[1]))],
        )
    else:
        on_bottoms = jnp.where(ratios.wrong_sign, 0, -level * on_tops)
        weighted = lambda y: sum(w @ part for w, part in zip((on_tops, on_bottoms), model.parts(y)))
        slopes.append(lambda y: jnp.where(optimising, jax.grad(weighted)(y), 0))
    if curved_weights.shape[0]:
        slopes.append(jax.grad(lambda y: curved_weights @ model.curved(y)))
    return Hessian(diagonal, outer, (lambda y: sum(slope(y) for slope in slopes)) if slopes else None, z)


class System(NamedTuple):
    solve: Callable[[Array], Array]
    bend: Callable[[Array], Array]  # v ↦ vᵀHv, with the damping
    stiffness: Array  # the Hessian's diagonal


class Damping(NamedTuple):
    """What is added to make the system positive definite."""

    along_gradient: Array
    of_hessian: Array  # a share of what would make H diagonally dominant
    relative: Array  # a share of the system's own diagonal, against rounding
    floor: Array
    scale: Array


def dense_system(frame: Frame, hessian: Hessian, d: Array, damping: Damping) -> System:
    model, parts, q = frame.model, split(frame.model, d), frame.chart
    free = ~model.fixed
    curvature = jnp.where(free[:, None] & free, hessian.dense(), 0)
    stiffness = jnp.abs(jnp.diagonal(curvature))
    extra = damping.floor
    if hessian.slope is not None:
        extra += damping.of_hessian * (jnp.abs(curvature) @ damping.scale) / damping.scale
        curvature += damping.along_gradient * frame.gradient[:, None] * frame.gradient
    else:
        extra += damping.of_hessian * stiffness
    rows = jnp.concatenate([model.matrix, frame.slopes])
    row_weights = jnp.concatenate([parts.row_lower + parts.row_upper, parts.curved, parts.ratios])
    gram = (rows * row_weights[:, None]).T @ rows if rows.shape[0] != 1 else row_weights * rows.T * rows
    # The chart's part of JᵀDJ is −u·qᵀ − q·uᵀ.
    spread = d @ frame.values**2
    u = frame.pull(d * frame.values) - spread / 2 * q
    bounds = parts.lower + parts.upper
    size = stiffness + jnp.diagonal(gram) + bounds + spread * q * q
    matrix = (
        curvature
        + gram
        - u[:, None] * q
        - q[:, None] * u
        + jnp.diag(bounds + extra + damping.relative * size)
    )
    solve = factorise(jnp.where(free[:, None] & free, matrix, jnp.eye(model.width, dtype=d.dtype)))
    bend = (lambda v: v @ curvature @ v) if hessian.slope is not None else (lambda v: v @ hessian.times(v))
    return System(lambda r: solve(jnp.where(free, r, 0)), lambda v: bend(v) + extra @ v**2, stiffness)


def matrix_free_system(frame: Frame, hessian: Hessian, d: Array, damping: Damping, accuracy: Array) -> System:
    model, parts = frame.model, split(frame.model, d)
    free, stiffness = ~model.fixed, hessian.estimated_diagonal()
    squares = matrices.entrywise(jnp.square, model.matrix)
    size = (
        stiffness
        + parts.lower
        + parts.upper
        + jnp.concatenate([parts.curved, parts.ratios]) @ frame.slopes**2
    )
    size += matrices.transpose_times(squares, parts.row_lower + parts.row_upper)
    extra = damping.floor + damping.of_hessian * stiffness + damping.relative * size

    def damped(v: Array) -> Array:
        return hessian.times(v) + extra * v + damping.along_gradient * (frame.gradient @ v) * frame.gradient

    product = lambda v: jnp.where(free, damped(v) + frame.transpose_times(d * frame.times(v)), 0)
    solve = lambda r: _conjugate_gradients(product, jnp.where(free, r, 0), 1 / (size + extra), accuracy)
    return System(solve, lambda v: v @ damped(v), stiffness)


def _conjugate_gradients(
    product: Callable[[Array], Array], rhs: Array, inverse: Array, accuracy: Array
) -> Array:
    """Unlike JAX's, it measures the residual in the preconditioner's norm, which units do not change,
    and gives NaN at negative curvature as a Cholesky factorisation would.
    """
    first = rhs @ (inverse * rhs)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, size, count = carry
        image = product(direction)
        bend = direction @ image
        length = jnp.where(bend > 0, size / bend, jnp.nan)
        x, residual = x + length * direction, residual - length * image
        new_size = residual @ (inverse * residual)
        return x, residual, inverse * residual + divide(new_size, size) * direction, new_size, count + 1

    unfinished = lambda carry: (carry[3] > accuracy**2 * first) & (carry[4] < _CG_STEPS)
    return jax.lax.while_loop(
        unfinished, step, (jnp.zeros_like(rhs), rhs, inverse * rhs, first, jnp.int32(0))
    )[0]
