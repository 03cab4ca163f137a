"""Implicit derivatives of a solve over sets that are known only as mappings.

At the optimum a mapping has a kink, and no multipliers to linearise. A root of the method's equation
lies just outside, on the smooth piece that belongs to the binding constraints. So the path is followed
until its distance from the optimum matches rounding, and the implicit function theorem is applied there.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.arrays import Array, PyTree
from .._core.compiling import compiled
from .._core.layout import Layout
from ..methods import State
from ..methods.fixed_point import linear, path
from ..methods.fixed_point.equation import Equation, Forces, lengths, signs
from ..methods.fixed_point.evidence import nudge
from ..methods.fixed_point.path import Path
from ..problem import Problem
from .undefined import along, nan_where

_POINT_UP_TO = 5000  # variables; the derivative of x factorises a dense matrix
_BLUR_SHARE = 0.1  # of √eps, the least give; the blur's error then adds little to the give's
_DAMPING = (
    0.01  # of the objective's own curvature: far below a constraint's stiffness, and far above rounding
)
_BIAS = 30  # times the give, as binding constraints are seldom at right angles
_LIFT = 1e-4  # of the objective's slope; a set that pushes harder than this surely binds
_LAST_STEPS = 3  # in the last stage, which take a centred point to rounding
_MOST_STEPS = 200  # of all stages; a few are usual
_precise = functools.partial(jax.default_matmul_precision, "highest")


@compiled("layout")
def attach(
    problem: Problem, layout: Layout, state: State, solved: Array, x: Array, value: Array
) -> tuple[Array, Array]:
    """The flat `x` and `value` unchanged, with derivatives by `problem`; NaN ones unless `solved`.

    `problem` has its functions traced, and `state` is where `FixedPointNewton` ended.
    """
    return _attached(layout, problem, state.inner, solved, x, value)


def _equation(layout: Layout, problem: Problem, x: Array) -> Equation:
    return Equation(problem._bind(layout, x), x)


def _refined(equation: Equation, start: Path, solved: Array) -> tuple[Path, Array]:
    """The path at the stage whose root gives the best derivatives, and whether it got there."""

    def step(carry: tuple[Path, Array, Array]) -> tuple[Path, Array, Array]:
        now, settled, count = carry
        move, least = path.newton_move(equation, now), equation.eps**0.5
        moves = jnp.max(lengths(move.newton.forces.moves) / move.newton.noise)
        # The give biases the derivative in proportion, and rounding spoils it by one part in `moves`.
        soft = (now.stage.give > least) & ((moves == 0) | (_BIAS * now.stage.give * moves > 1))
        shrinks = move.centred & jnp.stack([soft, now.stage.blur > _BLUR_SHARE * least])
        settled = jnp.where(jnp.any(shrinks), 0, settled + move.centred)
        return path.moved_on(equation, now, move, shrinks, count + 1), settled, count + 1

    going = lambda carry: solved & (carry[1] < _LAST_STEPS) & (carry[2] < _MOST_STEPS)
    start = start._replace(level=jnp.full_like(start.level, jnp.nan))
    end, settled, _ = jax.lax.while_loop(going, step, (start, jnp.int32(0), jnp.int32(0)))
    return end, settled >= _LAST_STEPS


def _pull(equation: Equation, y: Array, end: Path) -> Array:
    """The equation's left side without the barrier, with α following y."""
    forces = Forces(equation.pushes(y, end.stage), equation.moves(y))
    return equation.slope(y, equation.level(y, end.stage), end.stage) + equation.resistance(
        y, forces, end.stage
    )


def _residual(layout: Layout, problem: Problem, y: Array, end: Path) -> Array:
    """Zero at the root. A variable that its bounds pin simply follows them."""
    equation = _equation(layout, problem, y)
    total = _pull(equation, y, end) + equation.barrier(y, end.stage)
    return jnp.where(equation.free, total, y - (equation.lower + equation.upper) / 2)


def _inverse(
    layout: Layout, problem: Problem, y: Array, end: Path, damping: Any, transposed: bool, dense_up_to: int
) -> Callable[[Array], Array]:
    """Solving with the Jacobian of `_residual`, or its transpose, plus `damping` in the problem's units."""
    equation = _equation(layout, problem, y)
    free, sizes = equation.free, end.sizes(end.x)
    stiffness = jax.jvp(lambda z: equation.barrier(z, end.stage), (y,), (jnp.ones_like(y),))[1]
    diagonal = stiffness + damping * end.stage.scales.variation / len(y) / sizes**2
    change = jax.linearize(lambda z: jnp.where(free, _pull(equation, z, end), 0), y)[1]
    change_back = lambda v: jax.linear_transpose(change, y)(v)[0]

    def solve(_: Any, rhs: Array) -> Array:
        pinned = jnp.where(free, 0, rhs)
        return pinned + linear.solver(change, diagonal, free, dense_up_to)(rhs - change(pinned))

    def solve_back(_: Any, rhs: Array) -> Array:
        moved = linear.solver(change_back, diagonal, free, dense_up_to)(rhs)
        return jnp.where(free, moved, rhs - change_back(moved))

    times, solves = (change_back, (solve_back, solve)) if transposed else (change, (solve, solve_back))
    return lambda rhs: jax.lax.custom_linear_solve(
        lambda v: times(v) + jnp.where(free, diagonal, 1) * v, rhs, *solves
    )


def _motion(layout: Layout, problem: Problem, tangent: PyTree, y: Array, end: Path, usable: Array) -> Array:
    if len(y) > _POINT_UP_TO:
        return nan_where(lambda: usable, jnp.zeros_like(y), tangent)
    shift = along(lambda problem: _residual(layout, problem, y, end), problem, tangent, usable)
    return jnp.where(
        usable, -_inverse(layout, problem, y, end, end.stage.blur, False, _POINT_UP_TO)(shift), 0
    )


def _is_flat(layout: Layout, problem: Problem, end: Path) -> Array:
    """Whether only the blur holds x in some direction, so that the optimum is not unique."""
    problem, sizes, blur = jax.lax.stop_gradient(problem), end.sizes(end.x), end.stage.blur
    equation = _equation(layout, problem, end.x)
    force = jnp.where(equation.free, signs(end.x) * end.stage.barrier / sizes, 0)

    def respond(y: Array, side: Array) -> tuple[Array, Array]:
        response = _inverse(layout, problem, y, end, blur, False, _POINT_UP_TO)(force)
        # The blur alone may press x against a set. A force that rounding can resolve lifts it off.
        pressed = jnp.max(lengths(jax.jvp(equation.moves, (y,), (response,))[1]))
        factor = jnp.minimum(lengths(nudge(y, sizes)) / pressed, _LIFT / blur)
        return y + side * factor * response, response

    responses = jax.lax.scan(respond, end.x, jnp.array([1, -4, 0], blur.dtype))[1]  # to and fro
    # A force of the blur's size moves x by about that size if anything else resists, and else by about 1.
    return ~(jnp.max(jnp.abs(responses) / sizes) < blur**0.4)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(layout: Layout, problem: Problem, end: Path, usable: Array) -> Array:
    """The path's point, moving with the problem. Only higher derivatives need this."""
    return end.x


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, end, usable = primals
    y = _root(layout, *primals)
    with _precise():
        return y, _motion(layout, problem, tangents[0], y, end, usable)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(
    layout: Layout, problem: Problem, ended: Path, solved: Array, x: Array, value: Array
) -> tuple[Array, Array]:
    return x, value


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, ended, solved, x, value = primals
    missing = lambda undefined, tangent: nan_where(undefined, tangent, tangents[0])
    with _precise():
        frozen, ended = jax.lax.stop_gradient((problem, ended))
        equation = _equation(layout, frozen, ended.x)
        if not equation.has_jacobian(ended.x):
            unknown = tuple(missing(lambda: jnp.asarray(True), jnp.zeros_like(v)) for v in (x, value))
            return _attached(layout, *primals), unknown
        end, usable = _refined(equation, ended, solved)
        y = _root(layout, problem, end, usable)

        def objective(problem: Problem, y: Array) -> Array:
            equation = _equation(layout, problem, y)
            return equation.model.objective._report(equation.model.sign * equation.level(y, end.stage).value)

        # The multipliers of the whole equation. The gradient meets only stiff directions, so damping
        # leaves them as they are, and keeps out the directions in which x is not unique.
        inverse = _inverse(layout, problem, y, end, _DAMPING, True, linear.DENSE_UP_TO)
        weights = inverse(jax.grad(objective, 1)(problem, y))
        lagrangian = lambda problem: objective(problem, y) - weights @ _residual(layout, problem, y, end)
        rate = along(lagrangian, problem, tangents[0], usable)
        motion = _motion(layout, problem, tangents[0], y, end, usable)
        loose = (
            (lambda: ~usable | _is_flat(layout, frozen, end)) if len(y) <= _POINT_UP_TO else lambda: ~usable
        )
        return _attached(layout, *primals), (missing(loose, motion), missing(lambda: ~usable, rate))
