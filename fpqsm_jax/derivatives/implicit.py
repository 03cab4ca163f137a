"""A solve's derivatives from its optimality conditions, at a cost that ignores how it got there.

The value's derivative is the Lagrangian's (the envelope theorem), which needs no linear solve and
holds where x is not unique. The point's comes from linearising the conditions. Each rule is made
of differentiable parts, which gives the higher derivatives.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, PyTree, divide, pattern
from .._core.compiling import in_trace
from .._core.layout import Layout
from ..driver.run import Job
from ..driver.search import search
from ..driver.segments import Options
from ..methods import FixedPointNewton, Method, Newton
from ..problem import Problem
from ..solution import Solution
from . import conditions, fixed_point
from .conditions import Point, model_at
from .undefined import along, is_moving, nan_where

_POINT_UP_TO = 5000  # variables; the derivative of x factorises a dense matrix
_precise = functools.partial(jax.default_matmul_precision, "highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _searched(job: Job, second: Method | None, options: Options) -> tuple[Solution, Array]:
    """The search, cut off from differentiation. Under a bare `grad` it sees concrete values."""
    as_array = lambda leaf: leaf if hasattr(leaf, "size") else np.asarray(leaf)  # `grad` passes floats on
    return search(jax.tree.map(as_array, job), second, options)


def _still(second: Method | None, options: Options, primals: tuple[Job], _: Any) -> tuple[Any, Any]:
    result = _searched(primals[0], second, options)
    return result, jax.tree.map(
        lambda leaf: jax.custom_derivatives.SymbolicZero(jax.typeof(leaf).to_tangent_aval()), result
    )


_searched.defjvp(_still, symbolic_zeros=True)


def differentiable_search(job: Job, second: Method | None, options: Options) -> Solution:
    solution, solved = _searched(job, second, options)
    x, value = job.layout.ravel(solution.x), solution.value
    if isinstance(job.method, Newton):
        solved &= solution.status == 0
        inner = solution.state.inner
        x, value = _attached(
            job.problem, job.layout, Point(inner.iterate.z, inner.iterate.dual), inner.scale, solved, x, value
        )
    elif isinstance(solution.state.inner, FixedPointNewton.inner):
        solved &= solution.status == 0
        x, value = fixed_point.attach(job.problem, job.layout, solution.state, solved, x, value)
    else:
        x, value = _without_derivatives(job.problem, (x, value))
    multipliers, history = _without_derivatives(job.problem, (solution.multipliers, solution.history))
    point = job.layout.unravel(x)
    best = solution.best._replace(x=point, value=value)
    return solution._replace(x=point, value=value, best=best, multipliers=multipliers, history=history)


def lenient_minimiser(job: Job) -> tuple[Array, Array]:
    """A minimiser, with the derivative of one smooth choice among several, and whether it is optimal."""
    options = Options(None, 0, False, None)
    solution, solved = (_searched if in_trace() else search)(job, None, options)
    if not in_trace() or not isinstance(job.method, Newton):
        return solution.state.point, solved
    inner = solution.state.inner
    found = Point(inner.iterate.z, inner.iterate.dual)
    point, _ = _settled(job.problem, job.layout, found, inner.scale, solved)
    return point.z[: job.layout.size], solved


@functools.partial(jax.jit, static_argnums=1)
def _settled(
    problem: Problem, layout: Layout, found: Point, scale: Array, solved: Array
) -> tuple[Point, Point]:
    with _precise():
        found = conditions.one_sided(model_at(jax.lax.stop_gradient(problem), layout, found), found)
        return _following(layout, problem, found, scale, solved)


@functools.partial(jax.jit, static_argnums=1)
def _attached(
    problem: Problem, layout: Layout, found: Point, scale: Array, solved: Array, x: Array, value: Array
) -> tuple[Array, Array]:
    """`x` and `value` unchanged, with their derivatives."""
    with _precise():
        point, sharp = _settled(problem, layout, found, scale, solved)
        x = _unique(layout, problem, sharp, scale, solved, x)
        return x, _enveloped(layout, problem, point, scale, solved, value)


@jax.jit
def _without_derivatives(problem: Problem, results: PyTree) -> PyTree:
    """NaN, as a derivative of zero would look plausible."""
    return jax.tree.map(lambda leaf: _undefined(problem, leaf) if leaf.dtype.kind == "f" else leaf, results)


@jax.custom_jvp
def _undefined(problem: Problem, result: Array) -> Array:
    return result


@functools.partial(_undefined.defjvp, symbolic_zeros=True)
def _undefined_jvp(primals: tuple[Problem, Array], tangents: tuple[PyTree, Any]) -> tuple[Array, Array]:
    result = _undefined(*primals)
    return result, _missing(jnp.asarray(True), tangents[0], result)


def _missing(undefined: Array, tangents: PyTree, result: Array) -> Array:
    """NaN where `undefined`, else zero, as a tangent of `result`."""
    return nan_where(lambda: undefined, jnp.zeros_like(result), tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(
    layout: Layout, problem: Problem, point: Point, scale: Array, solved: Array
) -> tuple[Point, Point]:
    """`point`, moving with the problem so that the optimality conditions keep holding.

    Under differentiation the second copy is sharpened. The value's gradient uses the first, and pays nothing.
    """
    return point, point


@functools.partial(_following.defjvp, symbolic_zeros=True)
def _following_jvp(layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, _, scale, solved = primals
    rough, _ = _following(layout, *primals)
    if rough.z.shape[0] > _POINT_UP_TO:
        return (rough, rough), (jax.tree.map(lambda leaf: _missing(solved, tangents[0], leaf), rough),) * 2
    with _precise():
        still = jax.lax.stop_gradient(rough)
        model, frozen = (
            model_at(problem, layout, rough),
            model_at(jax.lax.stop_gradient(problem), layout, still),
        )
        sharp = conditions.sharpened(frozen, still, *jax.lax.stop_gradient((scale, solved)))
        point = jax.tree.map(lambda moving, old, new: new + (moving - old), rough, still, sharp)
        at = conditions.activity(frozen, point, scale)
        residual = lambda problem: conditions.residual(model_at(problem, layout, point), point, at.active)
        shift = along(residual, problem, tangents[0], solved)
        _, linearised = jax.linearize(lambda p: conditions.residual(model, p, at.active), point)
        solve = lambda rhs: conditions.solve_linearised(frozen, jax.lax.stop_gradient(point), at, rhs)[0]
        # As one vector, because reverse mode cannot take a right-hand side of which a part stands still.
        apart = lambda v: Point(v[: model.width], v[model.width :])
        joined = lambda function: lambda v: jnp.concatenate(function(apart(v)))
        moved = apart(
            jax.lax.custom_linear_solve(
                joined(linearised), jnp.concatenate(shift), lambda _, v: joined(solve)(v), symmetric=True
            )
        )
    return (rough, point), (jax.tree.map(lambda t: jnp.where(solved, -t, 0), moved),) * 2


def _free_direction(
    layout: Layout, problem: Problem, point: Point, scale: Array
) -> tuple[Array, Array, Array]:
    """A direction in which x can move and stay optimal, whether there is one, and whether x has a kink."""
    problem, point = jax.lax.stop_gradient((problem, point))
    model = model_at(problem, layout, point)
    at = conditions.activity(model, point, scale)
    force = (jnp.asarray(pattern(model.width), scale.dtype) / at.sizes).at[layout.size :].set(0)
    # Along such a direction nothing resists the force, so each refinement goes as far as the last.
    response, change = conditions.solve_linearised(model, point, at, Point(force, jnp.zeros_like(point.dual)))
    reach = jnp.max(jnp.abs(response.z) / at.sizes)
    return (
        divide(response.z, reach),
        ~(change < 1e-3) & ~(reach * jnp.max(at.floor * at.sizes**2) < model.eps**0.5),
        at.unclear,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unique(layout: Layout, problem: Problem, point: Point, scale: Array, solved: Array, x: Array) -> Array:
    return x


@functools.partial(_unique.defjvp, symbolic_zeros=True)
def _unique_jvp(layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, point, scale, solved, _ = primals
    x, moved = _unique(layout, *primals), tangents[1].z
    tangent = moved[: layout.size] if is_moving(moved) else jnp.zeros_like(x)
    if point.z.shape[0] <= _POINT_UP_TO:
        with _precise():
            tangent = nan_where(
                lambda: solved & jnp.any(jnp.stack(_free_direction(layout, problem, point, scale)[1:])),
                tangent,
                tangents[0],
            )
    return x, tangent + _missing(~solved, tangents[0], x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _enveloped(
    layout: Layout, problem: Problem, point: Point, scale: Array, solved: Array, value: Array
) -> Array:
    return value


@functools.partial(_enveloped.defjvp, symbolic_zeros=True)
def _enveloped_jvp(
    layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    problem, point, _, solved, _ = primals
    value = _enveloped(layout, *primals)

    def reported(problem: Problem) -> Array:
        model = model_at(problem, layout, point)
        return model.objective._report(model.sign * conditions.lagrangian(model, point))

    with _precise():
        tangent = along(reported, problem, tangents[0], solved)
    return value, tangent + _missing(~solved, tangents[0], value)
