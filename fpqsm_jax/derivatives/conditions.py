"""The optimality conditions at a solution, as functions that JAX can differentiate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import matrix as matrices
from .._core.arrays import Array, divide, select
from .._core.factorising import factorise_indefinite
from .._core.lanes import when
from .._core.layout import Layout
from ..methods.model import Model
from ..methods.newton import frame as frames
from ..methods.newton.method import model_for
from ..problem import Problem

_REFINEMENTS = 6
_SHARPENINGS = 4
_CLEAR = 100.0  # a slack and its multiplier, each relative, must differ by this factor to say which is zero
_BEYOND_DOUBT = 1e5  # and by this one for that to be taken on trust


class Point(NamedTuple):
    """Newton's variables, and a multiplier for each of its constraints."""

    z: Array
    dual: Array


def model_at(problem: Problem, layout: Layout, point: Point) -> Model:
    x = point.z[: layout.size]
    return model_for(problem._bind(layout, x), x, None)[0]


def constraints(model: Model, z: Array) -> Array:
    """c(z) ≤ 0, with zero where there is no limit."""
    y, limited = (
        matrices.times(model.matrix, z),
        lambda limit, value: jnp.where(jnp.isfinite(limit), value, 0),
    )
    return frames.filled(
        model,
        z.dtype,
        row_lower=limited(model.row_lower, model.row_lower - y),
        row_upper=limited(model.row_upper, y - model.row_upper),
        lower=limited(model.lower, model.lower - z),
        upper=limited(model.upper, z - model.upper),
        curved=limited(model.level, model.curved(z) - model.level),
        ratios=jnp.divide(*model.parts(z)) - z[-1] if model.has_level else 0,
    )


def lagrangian(model: Model, point: Point) -> Array:
    objective = point.z[-1] if model.has_level else jnp.divide(*model.parts(point.z))[0]
    return objective + point.dual @ constraints(model, point.z)


def one_sided(model: Model, point: Point) -> Point:
    """Newton's multipliers with those of equalities and fixed variables put on the side that binds."""
    parts = frames.split(model, point.dual)
    rows = parts.row_upper
    parts = parts._replace(
        row_lower=jnp.where(model.equal_rows, jnp.maximum(-rows, 0), parts.row_lower),
        row_upper=jnp.where(model.equal_rows, jnp.maximum(rows, 0), rows),
    )
    force = jax.grad(lambda z: lagrangian(model, Point(z, parts.join())))(point.z)
    lower, upper = (
        jnp.where(model.fixed, jnp.maximum(side * force, 0), own)
        for side, own in ((1, parts.lower), (-1, parts.upper))
    )
    return Point(point.z, parts._replace(lower=lower, upper=upper).join())


class Activity(NamedTuple):
    active: Array
    unclear: Array  # some constraint is tight with a zero multiplier, so x has a kink
    misfit: Array  # the largest violation or negative multiplier, each relative
    stiffness: Array  # of each active constraint, as a spring
    floor: Array
    sizes: Array


def activity(model: Model, point: Point, scale: Array, margin: float = _CLEAR) -> Activity:
    z, dual = jax.lax.stop_gradient(point)
    kind = frames.kinds(model)
    ratios = frames.evaluate_ratios(model, z, jnp.zeros(1, z.dtype))
    natural = jnp.abs(ratios.value) + ratios.terms @ jnp.maximum(jnp.abs(z), scale)
    natural = jnp.where(natural > 0, natural, 1)
    sizes = jnp.maximum(jnp.abs(z), scale)
    if model.has_level:
        sizes = sizes.at[-1].set(natural)
    terms = frames.evaluate_limits(model, kind, z, sizes).terms + frames.filled(
        model, z.dtype, ratios=natural
    )
    slack, price = -divide(constraints(model, z), terms), dual * terms / natural
    parts = frames.split(model, dual)
    lower_rows, lower_bounds = parts.row_lower != 0, parts.lower != 0
    always = frames.filled(
        model,
        bool,
        row_lower=model.equal_rows & lower_rows,
        row_upper=model.equal_rows & ~lower_rows,
        lower=model.fixed & lower_bounds,
        upper=model.fixed & ~lower_bounds,
    )
    optional = (kind.inequality | frames.filled(model, bool, ratios=True)) & (terms > 0)
    active = always | (optional & (price > slack))
    less, more = jnp.minimum(price, slack), jnp.maximum(price, slack)
    unclear = jnp.any(optional & (more < jnp.maximum(margin * less, model.eps**0.65)))
    misfit = jnp.max(jnp.where(optional, -less, 0))
    rows = matrices.times(model.magnitudes, sizes)
    plain = frames.filled(model, z.dtype, row_lower=rows, row_upper=rows, lower=sizes, upper=sizes)
    stiffness = jnp.where(active, divide(natural * model.eps**-0.38, jnp.maximum(terms, plain) ** 2), 0)
    return Activity(active, unclear, misfit, stiffness, model.eps**0.62 * natural / sizes**2, sizes)


def residual(model: Model, point: Point, active: Array) -> Point:
    """Zero at the solution: the Lagrangian's gradient, the active constraints, and the other multipliers."""
    held = Point(point.z, jnp.where(active, point.dual, 0))
    gradient = jax.grad(lambda z: lagrangian(model, held._replace(z=z)))(point.z)
    return Point(gradient, jnp.where(active, constraints(model, point.z), point.dual))


def solve_linearised(model: Model, point: Point, at: Activity, rhs: Point) -> tuple[Point, Array]:
    """Solve the derivative of `residual` for `rhs`, and give the last correction's relative size.

    A regularised factorisation, refined, converges even if constraints are redundant or x is not
    unique, so long as a solution exists.
    """
    z, dual = point
    gradient = lambda y: residual(model, Point(y, dual), at.active).z
    hessian = jax.jacfwd(gradient)(z)
    _, push = jax.linearize(lambda y: constraints(model, y), z)
    pull = lambda weights: jax.linear_transpose(push, z)(weights)[0]
    parts = frames.split(model, at.stiffness)
    nonlinear = lambda y: jnp.concatenate(frames.split(model, constraints(model, y))[4:6])
    weights = jnp.concatenate([parts.row_lower + parts.row_upper, parts.curved, parts.ratios])
    slopes = frames.with_jacobian(nonlinear, z, parts.curved.shape[0] + parts.ratios.shape[0])[1]
    rows = jnp.concatenate([matrices.to_dense(model.matrix), slopes])
    matrix = hessian + matrices.gram(rows, weights) + jnp.diag(parts.lower + parts.upper + at.floor)
    matrix += jnp.diag(300 * model.eps * jnp.abs(jnp.diagonal(matrix)))
    units = 1 / jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    solve = factorise_indefinite(matrix * units[:, None] * units)

    def refine(_: int, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        dz, dd = carry[0]
        stretch = at.stiffness * (push(dz) - rhs.dual)
        change = units * solve(units * (rhs.z - hessian @ dz - pull(dd + stretch)))
        size = lambda v: jnp.max(jnp.abs(v) / at.sizes)
        return Point(dz + change, dd + stretch + at.stiffness * push(change)), divide(
            size(change), size(dz + change)
        )

    start = (jax.tree.map(jnp.zeros_like, rhs), jnp.zeros((), z.dtype))
    (dz, dd), change = jax.lax.fori_loop(0, _REFINEMENTS, refine, start)
    return Point(dz, jnp.where(at.active, dd, rhs.dual)), change


def sharpened(model: Model, point: Point, scale: Array, solved: Array) -> Point:
    """`point`, made exact by active-set steps if it leaves in doubt which constraints bind.

    An interior point cannot tell a small multiplier from a small slack, and x's derivative turns on that.
    """

    def step(_: int, carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        now = carry[0]
        at = activity(model, now, scale)
        change = solve_linearised(model, now, at, residual(model, now, at.active))[0]
        return jax.tree.map(jnp.subtract, now, change), jnp.max(jnp.abs(change.z) / at.sizes), at.misfit

    def exact() -> Point:
        zero = jnp.zeros((), point.z.dtype)
        found, moved, misfit = jax.lax.fori_loop(0, _SHARPENINGS, step, (point, zero, zero))
        return select((moved < model.eps**0.5) & (misfit < model.eps**0.5), found, point)

    return when(solved & activity(model, point, scale, _BEYOND_DOUBT).unclear, exact, point)
