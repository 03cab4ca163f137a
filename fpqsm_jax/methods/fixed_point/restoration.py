"""Finding a nearby point that the mappings do not move.

A small ‖x − T(x)‖ is no evidence, as T may go a millionth of the way to its set. So the answer is a point
that T fixes to rounding. Chord steps with Newton's matrix settle the constraints that it knows. Steps
of Barzilai and Borwein (1988), which find T's scale, settle the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, divide, select
from .equation import Equation, Scales, Stage, lengths, pulled_back
from .linear import Operator

_WALK_STEPS = 200  # each costs one call of T, so all of them cost about one Newton step
_CHORD_STEPS = 12  # each gains a digit or more while it works at all


class Allowance(NamedTuple):
    """What counts as no violation."""

    moves: Array
    excess: Array


class _Walk(NamedTuple):
    x: Array
    before: Array
    pull: Array  # at `before`
    best: Array
    miss: Array  # of `best`, in allowances
    count: Array  # type: ignore[assignment]


def _pull(equation: Equation, x: Array, stage: Stage, allowance: Allowance) -> tuple[Array, Array]:
    """The force of the violated sets, and the worst violation in allowances."""
    moves, excess = equation.moves(x), jnp.maximum(equation.excess(x), 0)
    pull = jnp.sum(moves / stage.steps[:, None], axis=0)
    pull += pulled_back(equation.excess, x, excess / stage.compliance)
    return pull, jnp.max(jnp.concatenate([lengths(moves) / allowance.moves, excess / allowance.excess]))


def _begun(equation: Equation, x: Array) -> _Walk:
    x = equation.clipped(x)
    return _Walk(x, x, jnp.zeros_like(x), x, jnp.asarray(jnp.inf, x.dtype), jnp.int32(0))


def by_chords(equation: Equation, x: Array, stage: Stage, allowance: Allowance, solve: Operator) -> Array:
    def step(now: _Walk) -> _Walk:
        pull, miss = _pull(equation, now.x, stage, allowance)
        best, least = select(miss < now.miss, (now.x, miss), (now.best, now.miss))
        going = (miss < now.miss / 2) & (miss > 1)
        x = equation.clipped(now.x - solve(jnp.where(going, pull, 0)))
        return now._replace(x=x, best=best, miss=least, count=jnp.where(going, now.count + 1, _CHORD_STEPS))

    return jax.lax.while_loop(lambda now: now.count < _CHORD_STEPS, step, _begun(equation, x)).best


def by_walking(equation: Equation, x: Array, scales: Scales, allowance: Allowance) -> tuple[Array, Array]:
    """The point of least violation on a walk from `x`, and whether that is within `allowance`."""
    # At this give, the force of a set is about the distance to it.
    stage = Stage(scales.variation / jnp.sum(scales.sizes**2), scales.variation, scales)

    def step(now: _Walk) -> _Walk:
        pull, miss = _pull(equation, now.x, stage, allowance)
        best, miss = select(miss < now.miss, (now.x, miss), (now.best, now.miss))
        went = now.x - now.before
        change = jnp.where(went != 0, pull - now.pull, 0)
        rate = divide(went @ change, change @ change)
        x = equation.clipped(now.x - jnp.where(rate > 0, rate, 1) * pull)
        return _Walk(x, now.x, pull, best, miss, now.count + 1)

    end = jax.lax.while_loop(
        lambda now: (now.miss > 1) & (now.count < _WALK_STEPS), step, _begun(equation, x)
    )
    return end.best, end.miss <= 1
