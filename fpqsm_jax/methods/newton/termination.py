"""What an iterate shows: an optimum, a feasible point, or a certificate that there is none."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, epsilon, select
from ..._core.lanes import when
from ..._core.patterns import join
from ...program.matrix import Matrix
from ...program.program import Program, Question
from ...program.scaling import Scales
from ..base import RUNNING
from ..tolerance import SMALLEST_SHARE, negligible
from . import rays
from .frame import Frame
from .state import Iterate, Progress, Work

SAFETY = 0.5  # of the tolerance, so that the judge's own rounding does not undo a claim


class Measures(NamedTuple):
    z: Array  # the point that was measured
    gap: Array
    negligible: Array
    error: Array  # at most 1 at an optimum
    allowed: Array
    feasible: Array
    infeasible: Array
    unbounded: Array


def measure(work: Work, now: Progress, frame: Frame, tol: Array) -> Measures:
    at = work.program, now.setup.scales, now.iterate, frame
    measures, is_near = _rough(*at, now.question, tol)
    squares = lambda: work.squares or frame.local.matrix.entrywise(lambda v: v * v)
    exact = lambda: _exact(*at, squares(), now.question, tol, measures)
    return when((is_near | (now.question != Question.OPTIMUM)) & (now.status == RUNNING), exact, measures)


def in_full(work: Work, now: Progress, frame: Frame, tol: Array) -> Measures:
    """`measure`, for an iterate that is expected to be optimal."""
    at = work.program, now.setup.scales, now.iterate, frame
    assert work.squares is not None
    return _exact(*at, work.squares, now.question, tol, _rough(*at, now.question, tol)[0])


def _rough(
    program: Program, found: Scales, now: Iterate, frame: Frame, question: Array, tol: Array
) -> tuple[Measures, Array]:
    """What costs no product with the matrix, and whether the rest could change anything."""
    xp, r, value = program.xp, frame.residuals, frame.local.value
    products = (now.slack * now.dual).sum()
    gap = (products + xp.abs(now.dual * r.primal).sum() + xp.abs(now.z * r.dual).sum()) / now.tau**2
    reported, slope = program.outer(value)
    size = xp.where(slope > 0, xp.abs(reported) / slope, xp.abs(value))
    allowed = (
        SAFETY
        * tol
        * xp.where(question == Question.OPTIMUM, 1 if program.is_logarithmic else size, xp.abs(value))
    )
    allowed, no = xp.maximum(allowed, SAFETY * program.problem.objective._enough()), xp.asarray(False)
    # No z of ordinary size can satisfy the rows if their sum with these weights is so nearly constant.
    infeasible = xp.max(xp.abs(frame.pulled) * found.columns) < tol * (frame.rhs * now.dual).sum()
    measures = Measures(now.z, gap, 0 * gap, gap + np.inf, allowed + 0 * gap, no, infeasible, no)
    products = products / now.tau**2
    may_be_zero = (products <= xp.sqrt(tol) * frame.cost) & (
        allowed / tol <= xp.maximum(gap, negligible(frame.cost, 0)) / xp.sqrt(tol)
    )
    is_close = (products <= allowed) | (may_be_zero & (products <= epsilon(gap) ** 0.5 * frame.cost))
    return measures, is_close | rays.runs_away(program, found, now, frame, tol)


def _violation(
    program: Program, found: Scales, now: Iterate, frame: Frame, squares: Matrix, is_test: Array, tol: Array
) -> tuple[Array, Array]:
    """The largest violation of a row over what is allowed for its terms, and those terms."""
    xp, linear, t = program.xp, program.cones.linear, program.size
    ordinary = found.columns * xp.abs(now.z[t]) / found.columns[t]
    # Far enough out, any rows look satisfied relative to their terms.
    sizes = xp.clip(
        xp.abs(now.z), SMALLEST_SHARE * ordinary, xp.where(is_test, ordinary / xp.sqrt(tol), np.inf)
    )
    terms = xp.sqrt(program.cones.shared(squares.times(sizes**2)))
    values = frame.values - xp.where(is_test, 0, frame.rhs * now.tau)
    short = xp.where(frame.equality, xp.abs(values[:linear]), xp.where(frame.inequality, -values[:linear], 0))
    excess = join([short, xp.abs(values - now.slack)[linear:]])
    return xp.max(xp.where(excess > 0, excess / terms, 0)) / (SAFETY * tol), terms


def _exact(
    program: Program,
    found: Scales,
    now: Iterate,
    frame: Frame,
    squares: Matrix,
    question: Array,
    tol: Array,
    so_far: Measures,
) -> Measures:
    xp, r, local, t = program.xp, frame.residuals, frame.local, program.size
    is_test = question == Question.FEASIBILITY
    primal, terms = _violation(program, found, now, frame, squares, is_test, tol)
    z, primal = now.z, xp.where(now.z[t] > 0, primal, np.inf)
    if program.is_ratio and not program.needs_inside:
        # An infimum that is only approached has t = 0, and is a direction from a feasible point.
        ray = rays.direction(program, found, now.z, tol)

        def along_ray() -> tuple[Array, Array]:
            there = now._replace(z=ray), frame._replace(values=local.matrix.times(ray))
            own, _ = _violation(program, found, *there, squares, is_test, tol)
            return select(own <= 1, (ray, own), (z, primal))

        z, primal = when(
            (ray[t] == 0) & (primal > 1) & (question == Question.OPTIMUM), along_ray, (z, primal)
        )

    cancelling = (xp.abs(now.dual) * terms).sum() / now.tau**2 + xp.abs(
        local.gradient * now.z
    ).sum() / now.tau
    if not local.hessian.is_zero and not program.boxes:
        cancelling = cancelling + local.hessian.terms(now.z / now.tau)
    # The size at the start may be out of date, and the slope here says by how much.
    slope = xp.abs(local.gradient * found.columns).sum()
    size = xp.where(slope > 0, xp.minimum(frame.cost, slope / epsilon(z)), frame.cost)
    zero = xp.where(program.is_logarithmic & (question == Question.OPTIMUM), 0, negligible(cancelling, size))
    allowed = xp.where(
        so_far.allowed <= SAFETY**2 * tol * zero, xp.maximum(SAFETY * zero, so_far.allowed), so_far.allowed
    )
    forces = xp.sqrt(squares.pull(now.dual**2)) + xp.abs(local.gradient) * now.tau
    dual = xp.max((xp.abs(r.dual) - tol * forces) * found.columns) / now.tau
    error = xp.maximum(primal, xp.maximum(so_far.gap, dual) / allowed)

    # Σλ·(A·z) ≥ 0 for every feasible z, and here that sum is a negative multiple of t.
    margin = -frame.pulled[t] * found.columns[t]
    others = xp.max(xp.abs(frame.pulled) * found.columns * (np.arange(program.width) != t))
    is_farkas = (others < tol * margin) & (
        margin > epsilon(now.z) ** 0.75 * (xp.abs(now.dual) * found.rows).sum()
    )
    if program.cones.degree or program.is_smooth:
        # The judge cannot recheck these, so no column may rest on its size: its forces must cancel.
        weights = xp.abs(now.dual) * found.rows
        kept = xp.where(weights > tol**0.75 * weights.max(), now.dual, 0)
        cancels = local.matrix.pull(kept) ** 2 <= xp.sqrt(tol) * squares.pull(kept**2)
        is_farkas = is_farkas & xp.all(cancels | (np.arange(program.width) == t))
    unbounded = rays.is_unbounded(program, found, now, frame, squares, tol)
    infeasible = xp.where(is_test, is_farkas, so_far.infeasible)
    return Measures(
        z,
        so_far.gap,
        zero,
        xp.where(error >= 0, error, np.inf),
        allowed,
        primal <= 1,
        infeasible,
        unbounded & ~is_test,
    )
