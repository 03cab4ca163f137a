"""The Newton system (H + JᵀDJ)·v = r: by Cholesky, or by conjugate gradients where that would not fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core.arrays import Array, divide
from ..._core.factorising import factorise
from .frame import Frame, split
from .hessian import Hessian

_CG_STEPS = 1000


class Solved(NamedTuple):
    step: Array
    change: Array  # of the constraints
    trusted: Array  # false if an approximation was too coarse


class System(NamedTuple):
    solve: Callable[[Array, Array], Solved]  # of r, and of the multipliers' step if nothing else moved
    bend: Callable[[Array], Array]  # v ↦ vᵀHv, with the damping
    stiffness: Array  # the Hessian's diagonal


class Damping(NamedTuple):
    """What is added to make the system positive definite."""

    along_gradient: Array
    of_hessian: Array  # a share of what would make H diagonally dominant
    relative: Array  # a share of the system's own diagonal, against rounding
    floor: Array
    scale: Array


def _for_step(frame: Frame, solve: Callable[[Array], Array]) -> Callable[[Array, Array], Solved]:
    def solved(r: Array, _: Array) -> Solved:
        step = solve(jnp.where(frame.model.fixed, 0, r))
        return Solved(step, frame.times(step), jnp.asarray(True))

    return solved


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
    gram = matrices.gram(rows, row_weights)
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
    return System(_for_step(frame, solve), lambda v: bend(v) + extra @ v**2, stiffness)


def matrix_free_system(frame: Frame, hessian: Hessian, d: Array, damping: Damping) -> System:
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
    inverse = 1 / (size + extra)
    enough = lambda r: lambda residual: residual @ (inverse * residual) <= 1e-6 * r @ (inverse * r)
    solve = lambda r: conjugate_gradients(product, r, inverse, enough(r))
    return System(_for_step(frame, solve), lambda v: v @ damped(v), stiffness)


def conjugate_gradients(
    product: Callable[[Array], Array], rhs: Array, inverse: Array, enough: Callable[[Array], Array]
) -> Array:
    """Unlike JAX's, it stops by the caller's test of the residual, which can be free of units, and gives NaN
    at negative curvature as a Cholesky factorisation would.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, size, count = carry
        image = product(direction)
        bend = direction @ image
        length = jnp.where(bend > 0, size / bend, jnp.nan)
        x, residual = x + length * direction, residual - length * image
        new_size = residual @ (inverse * residual)
        return x, residual, inverse * residual + divide(new_size, size) * direction, new_size, count + 1

    unfinished = lambda carry: (carry[3] > 0) & ~enough(carry[1]) & (carry[4] < _CG_STEPS)
    start = jnp.zeros_like(rhs), rhs, inverse * rhs, rhs @ (inverse * rhs), jnp.int32(0)
    return jax.lax.while_loop(unfinished, step, start)[0]
