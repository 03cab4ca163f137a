"""Running the list of attempts, from Python or under a trace, and then the check on the denominators."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from .._core import memory
from .._core.arrays import Array, Flag, is_traced, select
from .._core.compiling import compiled, in_trace
from .._core.lanes import when
from .._core.layout import Layout
from ..methods import Method
from ..methods.newton.pivoting import Form
from ..methods.newton.state import NO_STAGE, Stage
from ..problem import Problem
from ..solution import Cause, Solution, Status
from . import host, pivots, run
from .attempts import Attempts
from .segments import Options, in_segments

_QUICK_WORK = 1e9  # steps × numbers in the problem; below this a run ends before anyone would stop it
_LONGEST = 2**31 - 2
# How a run may end when a denominator changes sign.
_HIDE_A_POLE = Status.OPTIMAL, Status.UNBOUNDED, Status.STALLED, Status.NUMERICAL_ERROR
_UNANSWERED = Status.STALLED, Status.NUMERICAL_ERROR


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


def search(job: run.Job, attempts: Attempts, options: Options) -> tuple[Solution, Array]:
    """The solution, and whether the first attempt found it."""
    if in_trace():
        return _in_trace(job, attempts, options._replace(compiled=True, smoothing=0, pivots=Form.NONE))
    if options.compiled is None and not host.suits(job):
        options = options._replace(compiled=True)
    return _in_python(job, attempts, options)


def on_host(job: run.Job, attempts: Attempts, options: Options) -> Solution:
    return _in_python(job, attempts, options._replace(compiled=None, is_lane=True))[0]


def _in_python(job: run.Job, attempts: Attempts, options: Options) -> tuple[Solution, Array]:
    """An attempt compiles only if it is needed. What compiled code leaves unanswered is tried on the host,
    which has float64 and a sparse factorisation.
    """
    has_budget, first = options.max_steps is not None, attempts[0].on(job)
    if options.compiled and options.pivots & attempts[0].form and (found := pivots.solved(first)):
        return found, np.asarray(True)
    solution, doubt, seconds = run_once(first, options)
    if (by_first := np.asarray(solution.status) == Status.OPTIMAL) and not (doubt is not None and doubt):
        return solution, by_first
    if options.compiled and first.method.on_host and np.asarray(solution.status) in _UNANSWERED:
        return _in_python(job, attempts, options._replace(compiled=None))
    for attempt in attempts[1:]:
        if attempt.is_needed(solution, has_budget):
            if options.time_limit is not None:
                options = options._replace(time_limit=options.time_limit - (seconds or 0))
            stop = None if options.max_steps is None else options.max_steps - solution.steps
            later, _, seconds = run_once(_after(attempt.on(job), solution), options, stop)
            solution = _merge(solution, later, job.problem.maximize, job.tol)._replace(history=later.history)
            if type(attempt.method) is not type(
                first.method
            ):  # else the first attempt could not go on from it
                solution = solution._replace(state=later.state)
    if doubt is not None and _may_hide_a_pole(solution, doubt):
        x = np.where(np.asarray(solution.status) == Status.OPTIMAL, solution.state.point, job.x)
        on_host = not options.compiled and first.method.on_host
        if host.has_pole(first, x) if on_host else run.has_pole(first, x, np.True_):
            solution = _with_pole(solution, np.True_)
    return solution, by_first


@compiled("attempts", "options")
def _in_trace(job: run.Job, attempts: Attempts, options: Options) -> tuple[Solution, Array]:
    """Every attempt is compiled, and runs only if some lane needs it.

    Under a bare `vmap`, branches outside a `jit` would compile again at every call.
    """
    first = attempts[0].on(job)
    solution, doubt, _ = run_once(first, options)
    by_first, quiet = solution.status == Status.OPTIMAL, options._replace(stride=0, progress=False)
    for attempt in attempts[1:]:
        needed = attempt.is_needed(solution, options.max_steps is not None)
        solution = when(
            needed, functools.partial(_in_lanes, attempt.on(job), solution, needed, quiet), solution
        )
    return checked_for_poles(first, solution, doubt, by_first), by_first


def checked_for_poles(job: run.Job, solution: Solution, doubt: Array | None, solved: Array) -> Solution:
    """Under a trace: `solution`, unless a denominator is found to change sign."""
    if doubt is None:
        return solution
    wanted, x = _may_hide_a_pole(solution, doubt), jnp.where(solved, solution.state.point, job.x)
    return _with_pole(solution, when(wanted, lambda: run.has_pole(job, x, wanted), np.False_))


@compiled("attempts", "options")
def first_attempt(job: run.Job, attempts: Attempts, options: Options) -> tuple[Solution, Array]:
    """Under a trace, with the rest left to the caller: the solution, and whether it needs more."""
    solution, doubt, _ = run_once(attempts[0].on(job), options)
    is_open = attempts[:2][-1].is_needed(solution, options.max_steps is not None)
    is_open = is_open | (solution._cause == Cause.INDEFINITE)
    return solution, is_open if doubt is None else is_open | _may_hide_a_pole(solution, doubt)


def _after(job: run.Job, so_far: Solution) -> run.Job:
    x = _defined_start(job.problem, job.layout, job.x, so_far.state.point, so_far.value)
    return job._replace(x=x, resumed=None)


@compiled("layout")
def _defined_start(problem: Problem, layout: Layout, x0: Array, reached: Array, value: Array) -> Array:
    """x0, unless the functions have no values there and an earlier attempt reached a point with some."""
    problem = problem._bind(layout, x0)
    is_defined = jnp.isfinite(problem._value(x0) + problem._violation(x0))
    return jnp.where(is_defined | ~jnp.isfinite(value), x0, reached)


def _in_lanes(job: run.Job, so_far: Solution, needed: Array, options: Options) -> Solution:
    stop = _LONGEST if options.max_steps is None else options.max_steps - so_far.steps
    later = run_once(_after(job, so_far), options, jnp.where(needed, stop, 0)).solution
    return _merge(so_far, later, job.problem.maximize, job.tol)


def _may_hide_a_pole(solution: Solution, doubt: Array) -> Array:
    status = solution.status if is_traced(solution.status) else np.asarray(solution.status)
    return doubt & functools.reduce(operator.or_, (status == s for s in _HIDE_A_POLE))


def _with_pole(solution: Solution, negative: Flag) -> Solution:
    return solution._replace(
        status=jnp.where(negative, Status.NOT_QUASICONVEX, solution.status).astype(jnp.int32),
        proved=solution.proved & ~negative,
        _cause=jnp.where(negative, Cause.DENOMINATOR, solution._cause).astype(jnp.int32),
    )


def _stage_left(first: Solution, second: Solution) -> Array:
    """A program that stalled short of the optimum that a later attempt found still gives the derivatives."""
    is_near = first.proved & (first.status == Status.STALLED) & jnp.isfinite(first.gap)
    return jnp.where(is_near & (second.status == Status.OPTIMAL), Stage.OPTIMUM, NO_STAGE).astype(jnp.int32)


@compiled("maximize")
def _merge(first: Solution, second: Solution, maximize: bool, tol: Array) -> Solution:
    """The second solution in the first's shape; the first's point if it is better and neither is proved."""
    unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), first.multipliers)
    second = second._replace(
        multipliers=unknown,
        history=first.history,
        state=first.state._replace(point=second.state.point),
        steps=first.steps + second.steps,
        _optimum=first._optimum and first._optimum._replace(stage=_stage_left(first, second)),
    )
    feasible = lambda s: s.violation <= tol * jnp.max(jnp.abs(s.state.point))
    ahead = (first.value > second.value) if maximize else (first.value < second.value)
    unproved = (second.status == Status.STALLED) | (second.status == Status.MAX_STEPS)
    keep = unproved & feasible(first) & (ahead | ~feasible(second))
    undefined = unproved & (first.status == Status.NUMERICAL_ERROR) & ~jnp.isfinite(second.value)
    kept = first._replace(steps=second.steps, status=second.status, _cause=second._cause)
    return select(undefined, first, select(keep, kept, second))
