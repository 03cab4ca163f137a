"""Rechecking a method's claim on the user's own problem, at the x that is returned."""

import numpy as np

from .._core.arrays import Array, epsilon
from .._core.lanes import when
from .._core.patterns import library
from ..methods.base import Report, first_verdict
from ..methods.tolerance import SMALLEST_SHARE
from ..problem import Problem
from ..solution import Cause, Status
from .farkas import refutes
from .points import is_feasible, keeps_gaining

_ROUNDING = 8  # times eps: what storing x and adding up a row may cost


def judged(problem: Problem, x: Array, report: Report, tol: Array, sets_convex: Array, eps: float) -> Report:
    """`report`, with STALLED for any claim that does not hold up. `eps` is that of the x the user gets."""
    xp, sign = library(x), problem._sign
    value, floor = sign * problem._value(x), xp.max(xp.abs(x)) if report.floor is None else report.floor
    loose = tol + _ROUNDING * max(eps, epsilon(x))
    inside, gap = is_feasible(problem, x, floor, loose), report.gap
    if report.bound is not None:  # a value below the bound shows as much error as one above it
        gap = xp.where(xp.isfinite(gap), xp.abs(value - report.bound), np.inf)
    zero = xp.where(xp.abs(value) <= 2 * gap, np.inf, 0) if report.negligible is None else report.negligible
    is_tight = (gap <= tol * xp.abs(value)) | (xp.maximum(gap, xp.abs(value)) <= zero)
    optimal, infeasible, unbounded = (
        report.status == s for s in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
    )
    goes_on = inside
    if (far := report.far) is not None:
        goes_on = when(unbounded, lambda: inside & keeps_gaining(problem, far, floor, tol), inside)
    is_refuted = xp.asarray(True)
    if report.farkas is not None:
        is_refuted = refutes(problem, report.farkas, floor / (SMALLEST_SHARE * xp.sqrt(tol)))
    bottoms, blames = problem.objective._parts(x)[1], report.status == Status.NOT_QUASICONVEX
    is_positive = xp.all(bottoms > xp.sqrt(tol) * xp.abs(problem.objective._parts(xp.abs(x) + floor)[1]))
    status, cause = first_verdict(
        report,
        (
            blames & (report.cause == Cause.DENOMINATOR) & is_positive & xp.isnan(value),
            Status.NUMERICAL_ERROR,
            Cause.UNDEFINED,
        ),
        (blames & (report.cause == Cause.DENOMINATOR) & is_positive, Status.STALLED, Cause.NONE),
        (blames & ~inside, Status.STALLED, Cause.NONE),
        (
            optimal & xp.isnan(value),
            Status.STALLED,
            Cause.ZERO_OVER_ZERO if problem.objective._traits().fractional else Cause.NONE,
        ),
        (optimal & ~inside, Status.STALLED, Cause.NONE),
        (optimal & ~(is_tight & xp.isfinite(value)), Status.STALLED, Cause.PRECISION),
        (infeasible & ~sets_convex, Status.STALLED, Cause.UNPROVED_SET),
        (infeasible & ~is_refuted, Status.STALLED, Cause.NONE),
        (unbounded & ~goes_on, Status.STALLED, Cause.NONE),
    )
    return report._replace(status=status, cause=cause, gap=xp.where(xp.isnan(gap), np.inf, gap))
