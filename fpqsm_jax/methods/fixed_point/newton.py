"""One semismooth Newton step (Qi and Sun, 1993) on a stage's equation, and the tangents of the path."""

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, divide, unit
from . import evidence, linear
from .equation import Equation, Forces, Level, Stage, lengths, signs

KEPT = 0.01  # of the distance to a bound, in one step
_ABOVE_NOISE = 3  # damping keeps a step that only rounding asks for within a third of x's size
_FORGIVEN = 4  # rounding errors, by which a predicted force may differ from the measured one
_SECANT = 1e-3  # of the distance to the sets: a secant this short seldom crosses a kink


class Newton:
    """The equation, linearised at `x`. It lives inside one trace.

    `caution` scales the damping. With `across`, the Hessian counts only across the gradient, where a
    quasiconvex function's is positive.
    """

    def __init__(
        self,
        equation: Equation,
        x: Array,
        level: Level,
        stage: Stage,
        sizes: Array,
        caution: Array,
        across: Array,
    ) -> None:
        self.equation, self.x, self.level, self.stage, self.sizes = equation, x, level, stage, sizes
        moves, self._moves_change = _linearised_moves(equation, x, stage, sizes)
        pushes, self._pushes_change = jax.linearize(lambda y: equation.pushes(y, stage), x)
        self.forces = Forces(pushes, moves)
        self.noise = evidence.rounding(equation, x, moves, sizes)
        self.slope, self.bend = jax.linearize(lambda y: equation.slope(y, level, stage), x)
        normal, normal_change = jax.linearize(lambda y, f: equation.resistance(y, f, stage), x, self.forces)
        barrier, stiffness = jax.jvp(lambda y: equation.barrier(y, stage), (x,), (jnp.ones_like(x),))
        residual = jnp.where(equation.free, self.slope + normal + barrier, 0)

        flatten = lambda v: v
        if not equation.model.traits.fractional:
            uphill = unit(self.slope)
            uphill = jnp.where(across | (uphill @ self.bend(uphill) < 0), uphill, 0)
            flatten = lambda v: v - uphill * (uphill @ v)
        times = lambda v: flatten(self.bend(flatten(v))) + normal_change(v, self._change(v))

        # Levenberg and Marquardt's damping: where nothing resists, a step is about as long as x.
        self.jitter = jnp.sum(jnp.where(lengths(moves) > 0, self.noise / stage.steps, 0))
        pressure = jnp.minimum(lengths(residual * sizes), lengths(self.slope * sizes)) / len(x) ** 0.5
        damping = (caution * pressure + stage.barrier) / sizes**2 + _ABOVE_NOISE * self.jitter / lengths(
            sizes
        )
        self.solve = linear.solver(times, stiffness + damping, equation.free)
        self.direction = -self.solve(residual)
        self.decrement = -self.direction @ residual  # the gain that the step promises

    def _change(self, v: Array) -> Forces:
        return Forces(self._pushes_change(v), self._moves_change(v))

    def tangents(self) -> Array:
        """How the root moves as `give`, and as `blur`, goes to zero: two rows."""
        moves = self.forces.moves + self._moves_change(self.direction)
        softness = jnp.stack([self.stage.give, self.stage.blur])

        def residual(softness: Array) -> Array:
            stage = self.stage._replace(give=softness[0], blur=softness[1])
            return self.equation.residual(self.ahead(), self.level, stage, moves)

        return jax.lax.map(lambda v: self.solve(jax.jvp(residual, (softness,), (v,))[1]), jnp.diag(softness))

    def ahead(self) -> Array:
        return self.equation.toward(self.x, self.x + self.direction, KEPT)

    def balance(self) -> tuple[Array, Forces]:
        """The objective's slope and the forces after the step.

        Rounding the point spoils stiff forces, and predicted ones have no such error. Any pushes that are
        not negative make a valid bound. The slope and the moves must be those measured, up to rounding.
        """
        y, change = self.ahead(), self._change(self.direction)
        slack = lengths(self.bend(evidence.nudge(self.x, self.sizes)))
        slack += _FORGIVEN * self.equation.eps * lengths(self.slope)
        slope = self.equation.slope(y, self.level, self.stage)
        slope = _nearest(self.slope + self.bend(self.direction), slope, slack)
        moves = _nearest(self.forces.moves + change.moves, self.equation.moves(y), _FORGIVEN * self.noise)
        return slope, Forces(jnp.maximum(self.forces.constraints + change.constraints, 0), moves)

    def strengths(self) -> Array:
        """The share of the way to its set that each mapping goes here, or zero for one that is idle."""
        once = self._moves_change(signs(self.x))
        twice = jnp.diagonal(jax.vmap(self._moves_change)(once)).T
        return divide(lengths(twice), lengths(once))


def _nearest(wanted: Array, measured: Array, radius: Array) -> Array:
    share = jnp.minimum(1, divide(radius, lengths(wanted - measured)))
    return measured + share[..., None] * (wanted - measured)


def _linearised_moves(
    equation: Equation, x: Array, stage: Stage, sizes: Array
) -> tuple[Array, linear.Operator]:
    if equation.has_jacobian(x):
        return jax.linearize(equation.moves, x)
    moves = equation.moves(x)
    length = jnp.maximum(_SECANT * jnp.minimum(stage.give, _SECANT**0.5), equation.eps**0.5)
    steps = (x + length * jnp.where(x + length * sizes < equation.upper, sizes, -sizes)) - x

    def secant(j: Array) -> Array:
        return (equation.moves(jnp.asarray(x).at[j].add(steps[j])) - moves) / steps[j]

    columns = jax.lax.map(secant, jnp.arange(len(x)))
    return moves, lambda v: jnp.tensordot(v, columns, 1)
