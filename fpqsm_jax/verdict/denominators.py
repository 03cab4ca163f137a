"""Checking that the denominators keep their sign over the whole feasible set."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, divide
from .._core.control import repeat_while
from .._core.layout import Layout
from .._core.matrix import Sparse
from .._core.patterns import library
from ..methods import Method
from ..objectives import LinearFractional
from ..objectives.base import Objective, Traits
from ..problem import Problem
from ..program.reading import Limit, Reading
from ..program.recording import with_objective
from ..solution import Status

_MOST_SEARCHED = 16
_MOST_COMPARED = 1e7  # pairs of a denominator and a row


def can_change_sign(reading: Reading) -> bool:
    """A kinked denominator is not searched: the optimum is over the points where it is positive."""
    is_ratio = (
        reading.goal.bottoms is not None and not reading.problem.objective._traits().positive_denominator
    )
    return is_ratio and not reading.goal.is_turned and not reading.has_kinked_denominator


def suspects(reading: Reading) -> Array:
    """For each denominator, whether the bounds leave room for it to be negative."""
    if not reading.objective_proved or reading.goal.bottoms is None:
        return np.ones(reading.problem.objective._count(), bool)
    return ~(reading.reader.range(reading.goal.bottoms).lower >= 0)


def _is_a_limit(reading: Reading, slopes: Array, offsets: Array) -> Array:
    """For each affine denominator, whether it is at least a multiple of some row that the user keeps ≥ 0."""
    xp, reader, known = library(slopes), reading.reader, np.zeros(len(slopes), bool)
    for stated in (stated for owned in reading.sets for stated in owned if stated.proved):
        for limit in (limit for _, limit in stated.limits if isinstance(limit, Limit)):
            is_dense = not isinstance(getattr(stated.piece, "matrix", None), Sparse)
            size = limit.entries.size * max(len(slopes), reader.size)
            if is_dense and 0 < size <= _MOST_COMPARED and reader.is_affine(limit.entries):
                rows = xp.asarray(reader.dense(limit.entries))
                lengths, products = (rows**2).sum(1), slopes @ rows.T
                is_parallel = products**2 >= (1 - 8 * reader.eps) * lengths * (slopes**2).sum(
                    1, keepdims=True
                )
                is_above = offsets[:, None] * lengths >= products * limit.entries.constant
                known = known | (is_parallel & is_above & (products > 0) & limit.live).any(1)
    return known


class _Denominator(Objective):
    ratios: Objective
    index: Array
    offset: Array  # keeps the relative tolerance meaningful at a least value of zero

    def _traits(self) -> Traits:
        return self.ratios._traits()._replace(fractional=False, positive_denominator=True)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        return self.ratios._parts(x)[1][self.index][None] + self.offset, library(x).ones_like(x[:1])

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        return jax.grad(lambda y: self._parts(y)[0][0])(x)


def turns_negative(
    reading: Reading,
    layout: Layout,
    x: Array,
    wanted: Array | np.bool_,
    tol: Array,
    method_for: Callable[[Problem, Array], Method],
) -> Array:
    """Minimise the most suspect denominators in turn, and say whether one went clearly below zero."""
    xp, problem, reader, lifted = library(x), reading.problem, reading.reader, reading.goal.bottoms
    bottoms = lambda y: problem.objective._parts(y)[1]
    is_linear = reading.objective_proved and lifted is not None and reader.is_affine(lifted)
    slopes = xp.asarray(reader.dense(lifted) if is_linear else jax.jacrev(bottoms)(jnp.asarray(x)))  # type: ignore[arg-type]
    here, terms = bottoms(x), xp.abs(slopes) @ xp.abs(x)
    if is_linear and lifted is not None:
        wanted = wanted & ~_is_a_limit(reading, slopes, xp.asarray(lifted.constant))
    scores = xp.where(wanted & suspects(reading), 1 + xp.nan_to_num(divide(terms, xp.abs(here))), 0)
    order, count = xp.argsort(-scores), xp.minimum(xp.sum(scores > 0), _MOST_SEARCHED)

    def search(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index = order[carry[0]]
        typical = xp.abs(here[index])
        objective: Objective = _Denominator(problem.objective, index, typical)
        if is_linear:
            offset = xp.asarray(lifted.constant)[index] + typical  # type: ignore[union-attr]
            objective = LinearFractional(0, 0, 0, 1)._replace(
                p=slopes[index], p0=offset, q=0 * x, q0=1 + 0 * offset
            )
        inner = with_objective(problem, objective)
        method = method_for(inner, x)
        work = method._prepare(inner, x)
        state = method._until(work, method._start(work, layout, x, tol), tol, method._default_steps(len(x)))
        status = state.inner.status
        feasible = (status == Status.OPTIMAL) | (status == Status.UNBOUNDED)
        feasible |= inner._violation(state.point) <= tol * xp.max(xp.abs(state.point))
        is_below = bottoms(state.point)[index] < -100 * tol * xp.maximum(
            typical, xp.abs(slopes[index]) @ xp.abs(state.point)
        )
        return carry[0] + 1, (status == Status.UNBOUNDED) | (feasible & is_below)

    start = xp.asarray(0, np.int32), xp.asarray(False)
    return repeat_while(lambda carry: (carry[0] < count) & ~carry[1], search, start)[1]
