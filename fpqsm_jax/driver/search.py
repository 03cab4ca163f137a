"""A whole solve: the first method, a second if that gave no answer, and the check on the denominators.

Called with concrete values it compiles a later stage only when that is needed. Under a trace every
stage is compiled, and runs only if some lane needs it.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from .._core import memory
from .._core.arrays import Array, select
from .._core.compiling import compiled, in_trace
from .._core.lanes import when
from .._core.lanes_last import is_small, lanes_last
from ..methods import Method, Newton
from ..solution import Cause, Solution, Status
from . import host, run
from .segments import Options, in_segments

_QUICK_WORK = 1e9  # steps × numbers in the problem; below this a run ends before anyone would stop it
_LONGEST = 2**31 - 2
# How a run may end when a denominator changes sign.
_HIDE_A_POLE = Status.OPTIMAL, Status.UNBOUNDED, Status.STALLED, Status.NUMERICAL_ERROR
UNFINISHED = -2


def budget_of(method: Method, size: int, options: Options) -> int:
    if options.max_steps is not None:
        return options.max_steps
    open_ended = options.time_limit is not None and method.fixed_budget and not options.stride
    return _LONGEST // 2 if open_ended else method._default_steps(size)


def check_history(job: run.Job, budget: int, stride: int, lanes: int = 1) -> None:
    if stride:
        size = lanes * -(-budget // stride) * (job.layout.size + 4) * job.x.dtype.itemsize
        memory.require(
            size, f"A history of every {stride} of {budget:,} steps", "Pass a larger `history` stride."
        )


def run_once(job: run.Job, options: Options, stop: Array | None = None) -> run.Outcome:
    size, traced = job.layout.size, in_trace()
    budget = budget_of(job.method, size, options)
    check_history(job, budget, options.stride)
    if not traced and not options.compiled and job.method.on_host:
        return host.on_numpy(job, budget if stop is None else min(budget, int(stop)), options)
    if not traced:
        numbers = sum(leaf.size for leaf in jax.tree.leaves(job.problem)) + 100 * size
        quick = budget * numbers < _QUICK_WORK and (job.method.fixed_budget or size <= 512)
        varies = options.stride and not job.method.fixed_budget
        if not quick or varies or options.progress or options.time_limit is not None:
            return in_segments(job, budget if stop is None else min(budget, int(stop)), options)
    return run.whole(job, budget, options.stride, options.progress, stop)


def search(job: run.Job, second: Method | None, options: Options) -> tuple[Solution, Array]:
    """The solution, and whether the first method found it."""
    return _as_one(job, second, options) if in_trace() else _in_stages(job, second, options)


@compiled("options")
def _as_one(job: run.Job, second: Method | None, options: Options) -> tuple[Solution, Array]:
    """Under a bare `vmap`, branches outside a `jit` would compile again at every call."""
    suits = isinstance(job.method, Newton) and is_small(job.layout.size, job.problem)
    return lanes_last(lambda: _in_stages(job, second, options), suits)


def _in_stages(job: run.Job, second: Method | None, options: Options) -> tuple[Solution, Array]:
    traced = in_trace()
    on_host = (lambda value: value) if traced else np.asarray
    solution, doubt, seconds = run_once(job, options)
    status = on_host(solution.status)
    by_first = status == Status.OPTIMAL

    among = lambda status, *listed: functools.reduce(operator.or_, (status == s for s in listed))
    in_doubt = lambda status: on_host(doubt) & among(status, *_HIDE_A_POLE)
    unanswered = among(status, Status.STALLED, Status.NUMERICAL_ERROR)
    if options.max_steps is None and (traced or not by_first):
        unanswered |= (status == Status.MAX_STEPS) & (on_host(solution._cause) == Cause.NONE)
    if options.first_stage_only:
        unfinished = (unanswered & (second is not None)) | (doubt is not None and in_doubt(status))
        return solution._replace(status=jnp.where(unfinished, UNFINISHED, status)), by_first

    if second is not None:
        if options.time_limit is not None:
            options = options._replace(time_limit=options.time_limit - (seconds or 0))
        first, retry = solution, job._replace(method=second, resumed=None)
        solution = when(unanswered, lambda: _with_second(retry, first, unanswered, options), first)
        status = on_host(solution.status)

    if doubt is not None and (traced or in_doubt(status)):
        wanted, xp = in_doubt(status), jnp if traced else np
        x = xp.where(status == Status.OPTIMAL, solution.state.point, job.x)
        if not traced and not options.compiled and job.method.on_host:
            negative = host.denominator_turns_negative(job, x)
        else:
            negative = when(wanted, lambda: run.denominator_turns_negative(job, x, wanted), np.False_)
        if traced or negative:
            solution = solution._replace(
                status=jnp.where(negative, Status.NOT_QUASICONVEX, solution.status).astype(jnp.int32),
                proved=solution.proved & ~negative,
                _cause=jnp.where(negative, Cause.DENOMINATOR, solution._cause).astype(jnp.int32),
            )
    return solution, by_first


def _with_second(job: run.Job, first: Solution, needed: Array, options: Options) -> Solution:
    traced = in_trace()
    stop = None if options.max_steps is None else options.max_steps - first.steps
    if traced:
        options = options._replace(stride=0, progress=False)
        stop = jnp.where(needed, _LONGEST if stop is None else stop, 0)  # other lanes take no steps
    second = run_once(job, options, stop).solution
    merged = _merge(first, second, job.problem.maximize, job.tol)
    return merged if traced else merged._replace(state=second.state, history=second.history)


@compiled("maximize")
def _merge(first: Solution, second: Solution, maximize: bool, tol: Array) -> Solution:
    """The second solution in the first's shape; the first's point if it is better and neither is proved."""
    unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), first.multipliers)
    second = second._replace(
        multipliers=unknown,
        history=first.history,
        state=first.state._replace(point=second.state.point),
        steps=first.steps + second.steps,
    )
    feasible = lambda s: s.violation <= tol * jnp.max(jnp.abs(s.state.point))
    ahead = (first.value > second.value) if maximize else (first.value < second.value)
    unproved = (second.status == Status.STALLED) | (second.status == Status.MAX_STEPS)
    keep = unproved & feasible(first) & (ahead | ~feasible(second))
    undefined = unproved & (first.status == Status.NUMERICAL_ERROR) & ~jnp.isfinite(second.value)
    kept = first._replace(steps=second.steps, status=second.status, _cause=second._cause)
    return select(undefined, first, select(keep, kept, second))
