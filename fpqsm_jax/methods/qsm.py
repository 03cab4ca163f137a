"""Kiwiel's projected quasi-subgradient method, the paper's baseline."""

from typing import Any

import jax
import jax.numpy as jnp

from .._core.arrays import Array
from .._core.lanes import when
from .._core.layout import Layout
from ..objectives.base import Objective, Traits
from ..problem import Problem
from ..solution import Status
from ..steps import as_rule
from .automatic import plan
from .base import State, default_tol
from .fpqsm import Record, SubgradientMethod, better, candidate


class QSM(SubgradientMethod):
    """x ← P(x − v·g), where P projects onto the whole feasible set.

    The default method solves each projection until both its distance and its squared distance are
    within v/10 of the exact ones. That inner solve makes QSM slow, and not differentiable.
    """

    def __init__(self, step_size: Any) -> None:
        self._store(step_size=as_rule("QSM: step_size", step_size))

    def _step(self, work: Problem, state: State, tol: Array) -> tuple[Array, Record]:
        x, record = state.point, state.inner
        v = self.step_size._at(state.steps + 1, x)
        target = x - v * work._unit_direction(x, record.bending)
        found = work._project(target), record.status
        if work.constraints:  # the domain's projection is the answer whenever it is feasible
            needed = (work._violation(found[0]) > 0) & (record.status == Status.MAX_STEPS)
            found = when(needed, lambda: _project(work, found[0], target, v, state.layout), found)
        x, status = found
        status = jnp.where(v >= 0, status, Status.INVALID_INPUT)
        return x, Record(
            better(work, record.best, candidate(work, x, state.steps + 1, tol)), record.bending, status
        )


class _SquaredDistance(Objective):
    target: Array
    enough: Array

    def _traits(self) -> Traits:
        return Traits(positive_denominator=True, separable=True)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        return jnp.sum((x - self.target) ** 2)[None], jnp.ones_like(x[:1])

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        return 2 * (x - self.target)

    def _hessian(self, x: Array) -> tuple[Array, Array, Array]:
        return jnp.full_like(x, 2), jnp.zeros_like(x), jnp.zeros_like(x[0])

    def _enough(self) -> Array:
        return self.enough


@jax.custom_jvp
def _no_derivative(values: Any) -> Any:
    return values


@_no_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "QSM cannot be differentiated through its inner projection. Use FPQSM or the default method."
    )


def _project(problem: Problem, start: Array, target: Array, v: Array, layout: Layout) -> tuple[Array, Array]:
    objective = _SquaredDistance(target, jnp.minimum(v / 10, (v / 10) ** 2))
    inner, start = _no_derivative((problem._replace(objective=objective, maximize=False), start))
    method, tol = plan(inner, start, True).first, jnp.asarray(default_tol(start), start.dtype)
    work = method._prepare(inner, start)
    state = method._until(
        work, method._start(work, layout, start, tol), tol, method._default_steps(start.shape[0])
    )
    failure = jnp.where(state.inner.status == Status.INFEASIBLE, Status.INFEASIBLE, Status.STALLED)
    status = jnp.where(state.inner.status == Status.OPTIMAL, Status.MAX_STEPS, failure)
    return problem._project(state.point), status.astype(jnp.int32)
