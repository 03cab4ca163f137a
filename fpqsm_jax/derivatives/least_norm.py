"""Solving linear equations that may be singular, given a regularised inverse.

Refining with it is the iterated Tikhonov regularisation of Riley (1955). Where that is slow or diverges, the
refinements are combined so that the residual is least, as in Jiránek and Rozložník, "Adaptive version of
Simpler GMRES" (2010).
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.arrays import Array, divide, epsilon, select
from .._core.control import repeat_while
from ..conic.conditions import Linear

EXACT = 0.8  # as a power of eps: a residual that is not worth another pass
_REFINEMENTS = 6  # in a row; one usually gains two digits in float32, and five in float64
_DEFLATIONS = 3  # each leaves a share eps/ridge of what no solution can meet
_FREE = 0.02  # a change whose effect is a smaller share of what it was asked for is along free directions
_KEPT = 8  # earlier changes, which is more than the directions in which the inverse is usually poor
_COMBINATIONS = 4 * _KEPT
_STAGNANT = 0.9  # of the last residual; one that is so alike would give the same change again

_length = jnp.linalg.norm


class _Refinement(NamedTuple):
    solution: Array
    rhs: Array
    residual: Array
    passes: Array
    going: Array


class _Combination(NamedTuple):
    solution: Array
    residual: Array
    seed: Array  # of the next change
    earlier: Array  # each is a change and then its effect; the effects are orthonormal
    passes: Array
    going: Array


def least_norm(inverse: Linear, product: Linear, rhs: Array, combines: bool) -> Array:
    """Unless it `combines`, slow refinements just go on, which takes far less code to compile."""
    enough = epsilon(rhs) ** EXACT * _length(rhs)
    last = _refined(inverse, product, rhs, enough, not combines)
    if not combines:
        return last.solution
    is_slow = _length(last.residual) > enough
    return jnp.where(is_slow, _combined(inverse, product, last.rhs, enough, is_slow), last.solution)


def _refined(inverse: Linear, product: Linear, rhs: Array, enough: Array, persists: bool) -> _Refinement:
    """The refinements tend to the solution of least norm.

    If there is no solution, the iterates drift along the free directions. They then start again for the part
    of `rhs` that they did meet.
    """

    def refine(last: _Refinement) -> _Refinement:
        effect, passes = product(change := inverse(last.residual)), last.passes + 1
        solution, residual = last.solution + change, last.residual - effect
        is_left, is_last = _length(residual) > enough, passes % _REFINEMENTS == 0
        drifts, met = _length(effect) <= _FREE * _length(last.residual), last.rhs - residual
        goes_on = is_left & (~is_last | ((drifts | persists) & (passes <= _DEFLATIONS * _REFINEMENTS)))
        restarts = goes_on & is_last & drifts
        residual = jnp.where(is_last & drifts, 0, residual)  # nothing can meet it
        solution, wanted, residual = select(
            restarts, (0 * solution, met, met), (solution, last.rhs, residual)
        )
        return _Refinement(solution, wanted, residual, passes, goes_on)

    first = _Refinement(jnp.zeros_like(rhs), rhs, rhs, jnp.int32(0), enough != 0)
    return repeat_while(lambda last: last.going, refine, first)


def _combined(inverse: Linear, product: Linear, rhs: Array, enough: Array, is_wanted: Array) -> Array:
    """The combination of changes that leaves the least residual."""

    def combine(last: _Combination) -> _Combination:
        move = jnp.stack([change := inverse(last.seed), product(change)])
        whole, overlaps = _length(move[1]), (last.earlier[:, 1] * move[1]).sum(1)
        move = move - (overlaps[:, None, None] * last.earlier).sum(0)
        unit, passes = divide(move, size := _length(move[1])), last.passes + 1
        is_new = (whole > _FREE * _length(last.seed)) & (size > epsilon(rhs) ** 0.5 * whole)
        change, effect = jnp.where(is_new, (unit[1] * last.residual).sum() * unit, 0)
        left = _length(residual := last.residual - effect)
        seed = jnp.where(left > _STAGNANT * _length(last.residual), unit[1], residual)
        earlier = jnp.concatenate([unit[None], last.earlier[:-1]])
        going = is_new & (left > enough) & (passes < _COMBINATIONS)
        return _Combination(last.solution + change, residual, seed, earlier, passes, going)

    none = jnp.zeros((_KEPT, 2, len(rhs)), rhs.dtype)
    first = _Combination(jnp.zeros_like(rhs), rhs, rhs, none, jnp.int32(0), is_wanted)
    return repeat_while(lambda last: last.going, combine, first).solution
