"""A search's derivatives are those of an ordinary solve, with the discrete choice fixed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, is_traced
from .._core.internals import value_of
from .._core.layout import Layout
from ..dispatch import solve_job
from ..driver.run import Job
from ..driver.segments import Options
from ..functions.bound import Traced
from ..methods import Newton
from ..objectives import Objective, SumOfRatios
from ..objectives.base import Traits
from ..sets import Box, Integers, Set
from ..sets.discrete import Discrete
from ..solution import Solution, Status

_NEWTON = Newton()  # methods compare by identity, and are part of a compiled program's key
_REACH = 1e-2  # of each entry's size: room for a local solve to move in, but not to another optimum


def concrete(tree: Any) -> tuple[Any, bool]:
    """With the numbers that `grad` knows in place of its tracers, and whether it had any."""

    def known(leaf: Any) -> np.ndarray:
        if (value := value_of(leaf)) is None:
            raise ValueError(
                "Cardinality, Integers and SumOfRatios need a search, which cannot run under jit or vmap. "
                "Call solve outside them, or solve_batch for many problems. A bare jax.grad works."
            )
        return np.asarray(value)

    return jax.tree.map(known, tree), is_traced(tree)


class _Local(Objective):
    """A sum of ratios near one of its optima, as a smooth function."""

    total: SumOfRatios
    outer: Traced

    def _bind(self, layout: Layout, x: Array) -> "_Local":
        return self._replace(total=self.total._bind(layout, x))

    def _traits(self) -> Traits:
        return Traits(fractional=False, positive_denominator=True)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        terms = self.total.weights * self.outer(self.total.numerators(x) / self.total.denominators(x))
        return terms.sum()[None], x[:1] ** 0

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        return sign * jax.grad(lambda y: self._parts(y)[0][0])(x)


def _fixed(member: Set, layout: Layout, x: np.ndarray) -> Set:
    """A discrete set's choice at x, as bounds that move with its step or its minimum."""
    if not isinstance(member, Discrete):
        return member
    xp = jnp if is_traced(member) else np
    own: Any = member._bind(layout, xp.asarray(x))
    if isinstance(own, Integers):
        lower = upper = jax.lax.stop_gradient(xp.round(x / own.step)) * own.step if xp is jnp else x
    else:
        lower = xp.where(x == 0, 0, xp.where((x > 0) & (own.minimum > 0), own.minimum, -np.inf))
        upper = xp.where(x == 0, 0, xp.where((x < 0) & (own.minimum > 0), -own.minimum, np.inf))
    ends = (
        xp.where(own.where > 0, end, far).astype(x.dtype) for end, far in ((lower, -np.inf), (upper, np.inf))
    )
    return Box()._replace(**dict(zip(("lower", "upper"), ends)))


def attached(job: Job, outer: Any, solution: Solution, options: Options) -> Solution:
    """`solution` unchanged, with derivatives. They are NaN unless it is optimal."""
    x, problem = np.asarray(solution.state.point), job.problem
    problem = problem._replace(
        constraints=tuple(_fixed(member, job.layout, x) for member in problem.constraints)
    )
    job = job._replace(problem=problem, x=x, warm=None)
    if isinstance(total := problem.objective, SumOfRatios):
        reach = _REACH * np.where(x == 0, np.abs(x).max() or 1, np.abs(x))
        constraints = (*problem.constraints, Box(x - reach, x + reach))
        local = _Local(total._replace(outer=None), outer[0])
        job = job._replace(problem=problem._replace(objective=local, constraints=constraints), method=_NEWTON)
    moving = solve_job(job, options._replace(max_steps=None, progress=False, time_limit=None))
    x, value = _following(
        (solution.x, solution.value), (moving.x, moving.value), solution.status == Status.OPTIMAL
    )
    return solution._replace(x=x, value=value, best=solution.best._replace(x=x, value=value))


@jax.custom_jvp
def _following(found: Any, moving: Any, is_optimal: Array) -> Any:
    return found


@_following.defjvp
def _following_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    kept = lambda tangent: tangent * jnp.where(primals[2], 1, np.nan).astype(tangent.dtype)
    return _following(*primals), jax.tree.map(kept, tangents[1])
