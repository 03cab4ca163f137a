"""One run of one method as compiled pieces: begin, proceed and finish, or all three at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, like, namespace
from .._core.checks import all_valid
from .._core.compiling import compiled
from .._core.layout import Layout
from .._core.node import Node, walk
from ..methods import Method, State
from ..methods.base import Report, prepare
from ..problem import Problem
from ..sets import LeastViolation
from ..solution import Best, Cause, History, Solution, Status
from . import denominators
from .audit import audited
from .progress import report_from_device
from .unrolled import step_until, take_steps


class Job(Node):
    """What to run. Its functions are traced, and its `method` is a concrete one."""

    method: Method
    problem: Problem
    x: Array
    tol: Array
    resumed: State | None
    warm: Any
    layout: Layout
    static = ("layout",)


class Outcome(NamedTuple):
    solution: Solution
    doubt: Array  # a denominator may still change sign somewhere; None if it cannot


class _Ready(NamedTuple):
    method: Method
    problem: Problem
    work: Any
    tol: Array
    valid: Array


def _ready(job: Job) -> _Ready:
    problem, work = prepare(job.method, job.problem, job.layout, job.x)
    valid = all_valid((problem, job.method)) & jnp.all(jnp.isfinite(job.x)) & (job.tol > 0)
    return _Ready(job.method, problem, work, like(job.tol, job.x), valid)


def _begin(job: Job, ready: _Ready) -> State:
    state = job.resumed or ready.method._start(ready.work, job.layout, job.x, ready.tol, job.warm)
    if ready.method.fixed_budget:
        return state
    # An invalid lane takes no steps, so that it cannot hold up its batch.
    status = jnp.where(ready.valid, state.inner.status, Status.INVALID_INPUT)
    return state._replace(inner=state.inner._replace(status=status))


def snapshot(problem: Problem, state: State) -> History:
    x = state.point
    return History(state.steps, state.x, problem._value(x), problem._violation(x), problem._residual(x))


def _proceed(ready: _Ready, state: State, count: int, stop: Array | None = None) -> State:
    if ready.method.fixed_budget:
        return take_steps(ready.method, ready.work, state, ready.tol, count, stop)
    end = state.steps + count if stop is None else jnp.minimum(state.steps + count, stop)
    return ready.method._until(ready.work, state, ready.tol, end)


def _record(
    ready: _Ready, state: State, stride: int, rows: int, stop: Array | None, keep: bool, bar: int
) -> tuple[State, Any]:
    def row(state: State, index: Array) -> tuple[State, History | None]:
        state = _proceed(ready, state, stride, stop)
        if bar:
            report_from_device(jnp.minimum((index + 1) * stride, bar), bar)
        return state, snapshot(ready.problem, state) if keep else None

    return jax.lax.scan(row, state, jnp.arange(rows))


def assemble(problem: Problem, state: State, report: Report, history: History | None) -> Solution:
    x, layout, xp = state.point, state.layout, namespace(state.point)
    value, violation = problem._value(x), problem._violation(x)
    best = report.best or Best(x, value, violation, state.steps, (report.status == 0) | (violation == 0))
    names = [f"constraints[{i}]" for i in range(len(problem.constraints))] + ["domain"]
    return Solution(
        x=state.x,
        value=value,
        status=report.status,
        violation=violation,
        residual=problem._residual(x),
        gap=report.gap,
        steps=state.steps,
        best=best._replace(x=layout.unravel(best.x)),
        multipliers=report.multipliers,
        history=history,
        state=state,
        _cause=report.cause,
        _conflict=xp.ones(len(problem._sets), dtype=xp.bool) if report.conflict is None else report.conflict,
        _names=tuple(f"{name} ({type(member).__name__})" for name, member in zip(names, problem._sets)),
    )


def _finish(ready: _Ready, state: State, history: History | None) -> Outcome:
    method, problem, x = ready.method, ready.problem, state.point
    report, doubt = method._report(ready.work, state, ready.tol), None
    if not method.fixed_budget:
        report = audited(problem, x, report, ready.tol)
        for node in walk(problem.constraints):
            if isinstance(node, LeastViolation) and node._anchor is not None:
                report = report._replace(
                    status=jnp.where(node._exact, report.status, Status.STALLED),
                    cause=jnp.where(node._exact, report.cause, Cause.COMPROMISE),
                )
        if denominators.can_change_sign(problem):
            doubt = jnp.any(denominators.suspicion(problem, x) > 0)
    report = report._replace(
        status=jnp.where(ready.valid, report.status, Status.INVALID_INPUT).astype(jnp.int32),
        cause=jnp.where(ready.valid, report.cause, Cause.NONE).astype(jnp.int32),
    )
    solution = assemble(problem, state, report, history)
    hide = lambda v: jnp.where(ready.valid, v, np.nan)
    return Outcome(solution._replace(x=jax.tree.map(hide, solution.x), value=hide(solution.value)), doubt)


@compiled("budget", "stride", "progress")
def whole(
    job: Job, budget: int, stride: int = 0, progress: bool = False, stop: Array | None = None
) -> Outcome:
    """At most `budget` steps, keeping every `stride`-th iterate."""
    ready = _ready(job)
    state, history = _begin(job, ready), None
    if stride or progress:
        each = stride or max(1, -(-budget // 50))
        if budget % each:
            stop = state.steps + budget if stop is None else jnp.minimum(stop, state.steps + budget)
        state, history = _record(
            ready, state, each, -(-budget // each), stop, bool(stride), budget * progress
        )
    else:
        state = _proceed(ready, state, budget, stop)
    return _finish(ready, state, history)


@compiled()
def begin(job: Job) -> State:
    return _begin(job, _ready(job))


@compiled("stride", "rows")
def proceed(job: Job, state: State, stop: Array, stride: int, rows: int) -> tuple[State, History | None]:
    """Go on to step `stop`; with a `stride`, for no more than `rows` of them."""
    ready = _ready(job)
    if stride:
        return _record(ready, state, stride, rows, stop, True, 0)
    if ready.method.fixed_budget:
        return step_until(ready.method, ready.work, state, ready.tol, stop), None
    return ready.method._until(ready.work, state, ready.tol, stop), None


@compiled()
def finish(job: Job, state: State) -> Outcome:
    return _finish(_ready(job), state, None)


@compiled()
def denominator_turns_negative(job: Job, x: Array, wanted: Array) -> Array:
    problem = job.problem._bind(job.layout, job.x)
    return denominators.turns_negative(problem, job.layout, x, wanted, like(job.tol, x))
