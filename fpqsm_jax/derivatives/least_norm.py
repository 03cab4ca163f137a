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
_PLAIN = 6  # refinements in a row; one usually gains two digits in float32, and five in float64
_MOST_PASSES = 40  # room for a few restarts, as each leaves a share eps/ridge of what no solution can meet
_KEPT = 8  # earlier refinements, which is more than the directions in which the inverse is usually poor
_STAGNANT = 0.9  # of the last residual; one that is so alike would give the same change again
_FREE = 0.02  # a refinement that changes a smaller share of the residual moves along free directions


class _Refinement(NamedTuple):
    solution: Array
    rhs: Array
    residual: Array
    seed: Array  # of the next change
    earlier: Array  # each is a change and then its effect; the effects are orthonormal
    combines: Array
    passes: Array
    going: Array


def least_norm(inverse: Linear, product: Linear, rhs: Array) -> Array:
    """The refinements tend to the solution of least norm.

    If there is no solution, the iterates drift along the free directions. They then start again for the part
    of `rhs` that they did meet.
    """
    length = jnp.linalg.norm
    enough = epsilon(rhs) ** EXACT * length(rhs)

    def refine(last: _Refinement) -> _Refinement:
        move = jnp.stack([change := inverse(last.seed), product(change)])
        is_free = (whole := length(move[1])) <= _FREE * length(last.seed)
        move = move - ((last.earlier[:, 1] * move[1]).sum(1)[:, None, None] * last.earlier).sum(0)
        unit, passes = divide(move, size := length(move[1])), last.passes + 1
        is_spent = last.combines & (is_free | (size <= epsilon(rhs) ** 0.5 * whole))
        move = jnp.where(last.combines, jnp.where(is_spent, 0, (unit[1] * last.residual).sum()) * unit, move)
        solution, residual = last.solution + move[0], last.residual - move[1]
        going = (length(residual) > enough) & ~is_spent & (passes < _MOST_PASSES)
        restarts = going & ~last.combines & (passes % _PLAIN == 0)
        wanted = jnp.where(restarts & is_free, last.rhs - residual, last.rhs)
        solution, residual = select(restarts, (0 * solution, wanted), (solution, residual))
        earlier = jnp.concatenate([jnp.where(last.combines, unit, 0)[None], last.earlier[:-1]])
        is_stagnant = last.combines & (length(residual) > _STAGNANT * length(last.residual))
        seed = jnp.where(is_stagnant, unit[1], residual)
        combines = last.combines | (restarts & ~is_free)
        return _Refinement(solution, wanted, residual, seed, earlier, combines, passes, going)

    none, no = jnp.zeros((_KEPT, 2, len(rhs)), rhs.dtype), jnp.asarray(False)
    first = _Refinement(jnp.zeros_like(rhs), rhs, rhs, rhs, none, no, jnp.int32(0), enough != 0)
    return repeat_while(lambda last: last.going, refine, first).solution
