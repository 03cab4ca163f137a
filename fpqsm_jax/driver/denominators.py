"""Checking that the denominators keep their sign over the whole feasible set."""

import jax
import jax.numpy as jnp

from .._core.arrays import Array, divide
from .._core.layout import Layout
from ..methods.automatic import plan
from ..methods.model import Model
from ..methods.newton.frame import with_jacobian
from ..objectives.base import Objective, Traits
from ..problem import Problem
from ..solution import Status

_MOST_SEARCHED = 16


def can_change_sign(problem: Problem) -> bool:
    return not problem.objective._traits().positive_denominator


def suspicion(problem: Problem, x: Array) -> Array:
    """For each denominator: 0 if the bounds prove it never negative, else how fast it falls near `x`."""
    model = Model(problem, x, lifted=False, sparse=True)
    bottoms, slopes = with_jacobian(lambda y: model.parts(y)[1], x, model.ratios)
    terms = jnp.abs(slopes) @ jnp.abs(x)
    speed = 1 + jnp.nan_to_num(divide(terms, jnp.abs(bottoms)))
    if not model.traits.affine_denominator:
        return speed
    corner = jnp.where(slopes > 0, model.extent.lower, jnp.where(slopes < 0, model.extent.upper, 0))
    least = model.parts(jnp.zeros_like(x))[1] + jnp.sum(slopes * corner, axis=1)
    return jnp.where(least >= 0, 0, speed)


class _Denominator(Objective):
    ratios: Objective
    index: Array
    offset: Array  # keeps the relative tolerance meaningful at a least value of zero

    def _traits(self) -> Traits:
        traits = self.ratios._traits()
        return traits._replace(
            smooth=traits.affine_denominator, affine_denominator=True, positive_denominator=True
        )

    def _parts(self, x: Array) -> tuple[Array, Array]:
        return self.ratios._parts(x)[1][self.index][None] + self.offset, jnp.ones_like(x[:1])

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        return jax.grad(lambda y: self._parts(y)[0][0])(x)


def turns_negative(problem: Problem, layout: Layout, x: Array, wanted: Array, tol: Array) -> Array:
    """Minimise the most suspect denominators in turn, and say whether one went clearly below zero."""
    scores = jnp.where(wanted, suspicion(problem, x), 0)
    order, count = jnp.argsort(-scores), jnp.minimum(jnp.sum(scores > 0), _MOST_SEARCHED)
    bottoms = lambda y: problem.objective._parts(y)[1]

    def search(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index = order[carry[0]]
        typical = jnp.abs(bottoms(x)[index])
        inner = problem._replace(objective=_Denominator(problem.objective, index, typical), maximize=False)
        method = plan(inner, x).first
        work = method._prepare(inner, x)
        state = method._until(
            work, method._start(work, layout, x, tol), tol, method._default_steps(x.shape[0])
        )
        feasible = problem._violation(state.point) <= tol * jnp.max(jnp.abs(state.point))
        feasible |= (state.inner.status == Status.OPTIMAL) | (state.inner.status == Status.UNBOUNDED)
        return carry[0] + 1, feasible & (bottoms(state.point)[index] < -100 * tol * typical)

    return jax.lax.while_loop(lambda carry: (carry[0] < count) & ~carry[1], search, (0, jnp.asarray(False)))[
        1
    ]
