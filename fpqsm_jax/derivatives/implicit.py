"""Attaching derivatives to a finished solve, at a cost that ignores how it got there."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.arrays import Array, PyTree
from .._core.compiling import in_trace
from .._core.internals import value_of
from .._core.layout import Layout
from .._core.node import walk
from ..driver.attempts import Attempts, attempts_for
from ..driver.run import Job
from ..driver.search import search
from ..driver.segments import Options
from ..methods import FixedPointNewton, Newton
from ..solution import Cause, Solution
from . import fixed_point
from .lazy import with_derivative
from .rules import Found, Point, Rule, Undefined, Value

Attach = Callable[[Rule, PyTree, Array], Array]
"""(rule, what it holds still, its result) ↦ that result, with the rule's derivatives."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def undifferentiated(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """Under a bare `grad`, the function sees concrete values."""
    as_array = lambda leaf: leaf if hasattr(leaf, "size") else np.asarray(leaf)  # `grad` passes floats on
    return function(jax.tree.map(as_array, inputs))


@functools.partial(undifferentiated.defjvp, symbolic_zeros=True)
def _still(function: Callable[[PyTree], PyTree], primals: tuple[PyTree], _: Any) -> tuple[Any, Any]:
    result = undifferentiated(function, *primals)
    zero = lambda leaf: jax.custom_derivatives.SymbolicZero(jax.typeof(leaf).to_tangent_aval())
    return result, jax.tree.map(zero, result)


def can_defer(job: Job) -> bool:
    """A rule that is traced later has neither the mesh nor the named axes that are in force now."""
    is_joint = any(getattr(node, "communicates", False) for node in walk(job))
    return jax.sharding.get_abstract_mesh().empty and not is_joint


def _attaching(job: Job, options: Options) -> Attach:
    if can_defer(job):
        return lambda rule, still, result: with_derivative(
            rule, bool(options.compiled), job.problem, still, result
        )
    return lambda rule, still, _: jax.jit(rule)(job.problem, still)


def with_derivatives(solution: Solution, layout: Layout, smoothing: float, attach: Attach) -> Solution:
    """For one solution or a batch. A derivative that is not known is NaN, as zero would look plausible."""
    undefined = lambda leaf: attach(Undefined(), leaf, leaf) if leaf.dtype.kind in "fc" else leaf
    if solution._optimum is None:
        x, value = jax.tree.map(undefined, (solution.x, solution.value))
    else:
        found = Found(solution._optimum, solution.status, solution._cause, solution.x, solution.value)
        causes = value_of(solution._cause)
        may_not_gain = causes is None or bool((np.asarray(causes) == Cause.NUMERATOR).any())
        x = attach(Point(layout, smoothing), found, solution.x)
        value = attach(Value(layout, may_not_gain), found, solution.value)
    multipliers, history = jax.tree.map(undefined, (solution.multipliers, solution.history))
    best = solution.best._replace(x=x, value=value)
    return solution._replace(x=x, value=value, best=best, multipliers=multipliers, history=history)


def differentiable_search(job: Job, attempts: Attempts, options: Options) -> Solution:
    keeps, job = job.keeps_optimum, job._replace(keeps_optimum=True)
    found, solved = undifferentiated(lambda job: search(job, attempts, options), job)
    job = attempts[0].on(job)
    solution = with_derivatives(found, job.layout, options.smoothing, _attaching(job, options))
    if isinstance(found.state.inner, FixedPointNewton.inner):
        x, solved = job.layout.ravel(found.x), solved & (found.status == 0)
        x, value = fixed_point.attach(job.problem, job.layout, found.state, solved, x, found.value)
        x = job.layout.unravel(x)
        solution = solution._replace(x=x, value=value, best=solution.best._replace(x=x, value=value))
    return solution if keeps else solution._replace(_optimum=None)


def lenient_minimiser(job: Job, compiled: bool | None) -> tuple[Array, Array]:
    """A minimiser, with the derivative of one choice among several, and whether it is optimal."""
    options, attempts = Options(None, 0, False, None, compiled=compiled), attempts_for(job)[:1]
    job = job._replace(keeps_optimum=in_trace())
    searched = lambda job: search(job, attempts, options)
    solution, solved = undifferentiated(searched, job) if in_trace() else searched(job)
    job, x = attempts[0].on(job), solution.state.point
    if not in_trace() or not isinstance(job.method, Newton):
        return x, solved
    found = Found(solution._optimum, solution.status, solution._cause, solution.x, solution.value)
    return job.layout.ravel(
        _attaching(job, options)(Point(job.layout, is_strict=False), found, solution.x)
    ), solved
