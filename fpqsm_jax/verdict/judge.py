"""Rechecking a method's claim on the user's own problem, at the x that is returned."""

import numpy as np

from .._core import matrix as matrices
from .._core.arrays import Array, epsilon, norm, pattern
from .._core.patterns import library
from ..methods.base import Report, first_verdict
from ..methods.tolerance import SMALLEST_SHARE
from ..problem import Problem
from ..sets.pieces import AbsoluteSum, Bounds, Curved, Piece, Rows
from ..solution import Cause, Status
from .farkas import refutes

_ROUNDING = 8  # times eps: what storing x and adding up a row may cost


def _is_outside(piece: Piece, x: Array, sizes: Array, tol: Array) -> Array:
    """Whether a linear limit is broken by more than `tol` of its terms."""
    xp = library(x)
    if isinstance(piece, Bounds):
        return xp.any(xp.maximum(piece.lower - x, x - piece.upper) > tol * sizes)
    if isinstance(piece, Rows):
        y, terms = (
            matrices.times(piece.matrix, x),
            matrices.times(matrices.entrywise(xp.abs, piece.matrix), sizes),
        )
        return xp.any(xp.maximum(piece.lower - y, y - piece.upper) > tol * (terms + xp.abs(y)))
    if isinstance(piece, AbsoluteSum):
        return xp.abs(x - piece.center).sum() - piece.radius > tol * (sizes.sum() + piece.radius) * 2
    return xp.asarray(False)


def is_feasible(problem: Problem, x: Array, floor: Array, tol: Array) -> Array:
    """Linear limits hold to `tol` of their terms, and x is within `tol` of its length from the other sets."""
    xp = library(x)
    sizes, inside = xp.maximum(xp.abs(x), floor), xp.all(xp.isfinite(x))
    for member in problem._sets:
        pieces = member._pieces(x)
        for piece in pieces:
            inside = inside & ~_is_outside(piece, x, sizes, tol)
        for piece in (piece for piece in pieces if isinstance(piece, Curved)):
            excess = piece.function(x) - piece.level
            is_close = xp.all(excess <= tol * xp.abs(piece.level))
            if xp is np and not is_close:  # a change of x within tol shows the size of the function's terms
                nudged = piece.function(x + tol * sizes * np.sign(pattern(len(x))))
                is_close = np.all(excess <= np.abs(nudged - piece.level - excess))
            if xp is not np or not is_close:  # the distance needs a derivative, which the host has to compile
                is_close = is_close | (member._violation(x) <= _DISTANCE_SLACK * tol * norm(sizes))
            inside = inside & is_close
    return inside


_DISTANCE_SLACK = 10.0  # the distance is a first-order estimate, and a lifted set adds its rows' errors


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
    if report.far is not None:
        goes_on = goes_on & ~(sign * problem._value(report.far) >= value)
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
