"""From a job to a search, and from its end to a `Solution`."""

import contextlib
from typing import Any

import jax
import numpy as np

from .._core.internals import eagerly
from .._core.node import Node
from ..driver import host
from ..driver.run import Job, assemble
from ..driver.segments import Options
from ..methods import Newton, State
from ..solution import Best, Cause, Solution, Status
from ..verdict.report import Report
from . import linear
from .derivatives import attached, concrete
from .relaxation import Relaxation, Verdict
from .search import Search
from .sums import Sums, traced_outer
from .tree import Tree


class Searched(Node):
    """In place of a method's own state. The tree is not kept."""


def solve(job: Job, options: Options) -> Solution:
    """For a job whose functions are traced."""
    check_method(job)
    if options.stride:
        raise ValueError("history is not kept by a search. Pass progress=True to watch its value and bound.")
    outer = traced_outer(job)
    (known, known_outer), is_traced = concrete((job, outer))
    with eagerly(), np.errstate(all="ignore"):
        relaxation = relaxation_of(known, known_outer)
        search = Search(relaxation.judge, options)
        try:  # finding the BLAS libraries can take longer than HiGHS does, which uses none
            with contextlib.nullcontext() if linear.is_linear(relaxation) else host.ONE_THREAD:
                verdict = _verdict(relaxation, search)
        finally:
            search.close()
        solution = host.to_device(_solution(relaxation, search, verdict), job.x.dtype)
    return attached(job, outer, solution, options) if is_traced else solution


def check_method(job: Job) -> None:
    if job.method is not None and not isinstance(job.method, Newton):
        raise ValueError(
            f"{type(job.method).__name__} needs a quasiconvex problem, and Cardinality, Integers and "
            "SumOfRatios are not. Leave `method` out, and solve searches for the global optimum."
        )


def relaxation_of(job: Job, outer: Any) -> Relaxation:
    return Relaxation(job) if outer is None else Sums(job, outer)


def _explore(relaxation: Relaxation, search: Search) -> Verdict | None:
    """A verdict, if there is one that the incumbent and the bound do not give."""
    if relaxation.root is None:
        search.bound = np.inf
        return None
    start = np.asarray(relaxation.job.x, float)
    if np.array_equal(
        search.judge.as_returned(point := relaxation.rules.rounded(relaxation.root, start)), start
    ):
        search.offer(point)
    if (verdict := relaxation.start(search)) is not None:
        return verdict
    if linear.is_linear(relaxation):
        linear.Dinkelbach(relaxation, search).run()
        # Whole numbers keep a rational linear program unbounded, if they leave it a point (Meyer, 1974).
        is_open = search.bound == -np.inf and search.goes_on() and relaxation.reduction.goal.bottoms is None  # type: ignore[union-attr]
        if is_open and relaxation.diagnosis(relaxation.root).status == Status.UNBOUNDED:
            return Verdict(Status.UNBOUNDED)
    if not search.closes(search.bound):
        Tree(relaxation, search).explore(relaxation.root)
    return None


def _verdict(relaxation: Relaxation, search: Search) -> Verdict:
    try:
        verdict = _explore(relaxation, search)
        if verdict is not None and verdict.status != Status.UNBOUNDED:
            return verdict
        if search.x is None and search.stopped == Cause.NONE and _has_no_point(relaxation, search):
            found = relaxation.diagnosis(relaxation.whole)  # it names the limits, if the convex ones conflict
            return found if found.status == Status.INFEASIBLE else Verdict(Status.INFEASIBLE)
        if search.x is not None and (verdict is not None or search.value == -np.inf):
            return Verdict(Status.UNBOUNDED)
        if search.x is not None and search.closes(search.bound, 1):
            return _optimum(relaxation, search)
        if search.stopped == Cause.NONE:
            return _stalled(relaxation, search)
    except KeyboardInterrupt:
        search.stopped = Cause.SEARCH_INTERRUPTED
    return Verdict(Status.MAX_STEPS, search.stopped)


def _has_no_point(relaxation: Relaxation, search: Search) -> bool:
    """An objective's domain can hide points, so the limits are searched alone. What is found is kept."""
    if search.bound == np.inf and (relaxation.root is None or relaxation.only_limits):
        return True
    limits = Relaxation(relaxation.any_point)
    alone = search.continued(limits.judge)
    _explore(limits, alone)
    search.nodes, search.stopped = alone.nodes, alone.stopped
    if alone.x is not None:
        search.x, search.value, search.bound = alone.x, search.judge.value(alone.x), -np.inf
    return alone.bound == np.inf


def _optimum(relaxation: Relaxation, search: Search) -> Verdict:
    """The incumbent may lean on the tolerance, so the exact optimum of its choice is preferred."""
    earlier = search.x, search.value
    assert search.x is not None
    x, multipliers = relaxation.polished(search.x, search)
    search.value = np.inf
    if not (search.offer(x) and search.closes(search.bound, 1)):
        search.x, search.value = earlier
    return Verdict(Status.OPTIMAL, multipliers=multipliers)


def _stalled(relaxation: Relaxation, search: Search) -> Verdict:
    if search.x is not None:
        found = relaxation.diagnosis(relaxation.choice_at(search.x))
        if found.status in (Status.NOT_QUASICONVEX, Status.NUMERICAL_ERROR, Status.UNBOUNDED):
            return Verdict(found.status, found.cause)
    return Verdict(Status.STALLED, Cause.NO_BOUND if search.bound == -np.inf else Cause.NONE)


def _solution(relaxation: Relaxation, search: Search, verdict: Verdict) -> Solution:
    job = relaxation.job
    x = search.judge.as_returned(np.asarray(job.x) if search.x is None else search.x)
    has_gap = search.x is not None and verdict.status in (Status.OPTIMAL, Status.MAX_STEPS, Status.STALLED)
    gap = (
        np.nan_to_num(np.maximum(search.value - search.bound, 0), nan=np.inf, posinf=np.inf)
        if has_gap
        else np.inf
    )
    status, cause, steps = (
        np.asarray(number, np.int32) for number in (verdict.status, verdict.cause, search.nodes)
    )
    report = Report(
        status, cause, np.asarray(gap), multipliers=verdict.multipliers, conflict=verdict.conflict
    )
    solution = assemble(relaxation.problem, State(x, steps, Searched(), job.layout), x, report, None)
    value = np.asarray(relaxation.problem._sign * search.judge.value(x))
    best = Best(solution.x, value, solution.violation, steps, np.asarray(search.x is not None))
    proved = np.asarray(relaxation.proved and verdict.status != Status.NOT_QUASICONVEX)
    return jax.tree.map(np.asarray, solution._replace(value=value, best=best, proved=proved))
