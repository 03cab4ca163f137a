"""Finding one point of each `LeastViolation` set, after which the set is an ordinary intersection."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._core.arrays import Array, epsilon
from .._core.layout import Layout
from .._core.node import walk
from ..objectives.base import Objective, Traits
from ..problem import Problem
from ..sets import LeastViolation
from .run import Job


class _Penalty(Objective):
    compromise: LeastViolation

    def _bind(self, layout: Layout, x: Array) -> "_Penalty":
        return self._replace(compromise=self.compromise._bind(layout, x))

    def _traits(self) -> Traits:
        return Traits(positive_denominator=True)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        return self.compromise._penalty(x)[None], jnp.ones_like(x[:1])

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        return x - self.compromise.members._apply(x)


def settled(job: Job, minimiser: Callable[[Job], tuple[Array, Array]]) -> Job:
    """`job` with its compromises anchored. `minimiser` gives a job's point, and whether it is optimal."""
    is_open = lambda node: isinstance(node, LeastViolation) and node._anchor is None and node._has_penalty()
    if not any(map(is_open, walk(job.problem.constraints))):
        return job

    def anchored(node: LeastViolation) -> LeastViolation:
        # The offsets are only as accurate as the square root of the gap, hence the tight tolerance.
        tol = jnp.asarray(epsilon(job.x) ** 0.75, job.x.dtype)
        problem = Problem(_Penalty(node), domain=node.within)
        anchor, solved = minimiser(job._replace(problem=problem, tol=tol, resumed=None, warm=None))
        return node._replace(_anchor=anchor, _exact=solved)

    constraints = jax.tree.map(
        lambda n: anchored(n) if is_open(n) else n, job.problem.constraints, is_leaf=is_open
    )
    return job._replace(problem=job.problem._replace(constraints=constraints))
