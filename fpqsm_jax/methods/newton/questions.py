"""What follows when a question has been answered.

The change of variables can hide why a problem has no optimum: t = 0 satisfies every row. So any ending
but a plain optimum is put to the test by a second question, on the same matrix.
"""

from typing import NamedTuple

from ..._core.arrays import Array
from ...program.program import Local, Program, Question
from ...solution import Cause, Status
from ..base import RUNNING, first_verdict
from .state import Progress
from .termination import Measures


class Turn(NamedTuple):
    status: Array
    cause: Array
    question: Array
    finding: Array


def turn(
    program: Program,
    now: Progress,
    measures: Measures,
    value: Array,
    stuck: Array,
    undefined: Array,
    tol: Array,
) -> Turn:
    xp, answer = program.xp, now.answer
    asked, tested, signed = (now.question == question for question in Question)
    solved = measures.error <= 1
    ending = _first(
        xp,
        (undefined, Status.NUMERICAL_ERROR),
        (solved, Status.OPTIMAL),
        (measures.infeasible, Status.INFEASIBLE),
        (measures.unbounded, Status.UNBOUNDED),
        (stuck, Status.STALLED),
    )
    finding = xp.where(asked & (ending != RUNNING), ending, now.finding)
    sizes = xp.abs(answer.z) / now.setup.scales.columns
    is_far = program.is_ratio & (sizes[program.size] < xp.sqrt(tol) * sizes[: program.size].max())
    # A convex denominator needs a negative ratio, and a concave one a ratio that is not.
    is_negative = (finding == Status.UNBOUNDED) | (
        answer.value < -answer.negligible - xp.where(finding == Status.OPTIMAL, 0, answer.gap)
    )
    mismatched = xp.where(is_negative, program.bends_down, program.bends_up)
    mismatched = mismatched & (finding != Status.INFEASIBLE) & (finding != Status.NUMERICAL_ERROR)
    if program.is_turned:  # no point has a numerator of 1, or one has it at no risk
        mismatched, is_negative = finding == Status.INFEASIBLE, xp.asarray(False)
        finding = xp.where(
            (finding == Status.OPTIMAL) & (answer.value <= answer.negligible), int(Status.UNBOUNDED), finding
        )
    if program.is_logarithmic:  # its optimum is infinite if a factor cannot be positive
        mismatched = (finding != Status.OPTIMAL) & (finding != RUNNING)
    plain = (ending == Status.OPTIMAL) & (finding == Status.OPTIMAL) & ~is_far & ~mismatched
    # A function that is undefined at the start gets one more, from a feasible point.
    is_retry = asked & (now.finding == Status.NUMERICAL_ERROR)
    has_point = tested & measures.feasible
    goes_back = has_point & (finding == Status.NUMERICAL_ERROR) & bool(program.boxes) & ~mismatched
    to_test, to_sign = asked & (ending != RUNNING) & ~plain & ~(is_retry & undefined), has_point & mismatched
    is_wrong = xp.where(
        is_negative,
        measures.unbounded | (measures.feasible & (value < -measures.negligible - measures.gap)),
        solved & (value > measures.negligible),
    )
    is_zero = signed & program.is_logarithmic & measures.feasible & (measures.gap - value <= tol)
    is_wrong = is_wrong & (not program.is_logarithmic)
    settled = (has_point & ~to_sign & ~goes_back) | (signed & (ending != RUNNING))
    empty = (
        settled
        & (finding == Status.INFEASIBLE)
        & program.reading.objective_proved
        & program.reading.sets_proved
    )
    status, cause = first_verdict(
        now,
        (asked & plain, Status.OPTIMAL, Cause.NONE),
        (is_retry & undefined, Status.NUMERICAL_ERROR, Cause.UNDEFINED),
        (tested & measures.infeasible & ~has_point, Status.INFEASIBLE, Cause.NONE),
        (tested & stuck & ~has_point, Status.STALLED, Cause.NONE),
        (is_zero, Status.OPTIMAL, Cause.ZERO_FACTORS),
        (signed & is_wrong, Status.NOT_QUASICONVEX, Cause.NUMERATOR),
        (empty & program.is_ratio, Status.NOT_QUASICONVEX, Cause.DENOMINATOR),
        (empty, Status.NUMERICAL_ERROR, Cause.UNDEFINED),
        (settled & (finding == Status.OPTIMAL), Status.OPTIMAL, Cause.NONE),
        (settled & (finding == Status.UNBOUNDED) & program.is_turned, Status.UNBOUNDED, Cause.NO_RISK),
        (settled & (finding == Status.UNBOUNDED), Status.UNBOUNDED, Cause.NONE),
        (settled, Status.STALLED, Cause.NONE),
    )
    question = _first(
        xp, (to_test, Question.FEASIBILITY), (to_sign, Question.NUMERATOR), (goes_back, Question.OPTIMUM)
    )
    return Turn(status, cause, xp.where(question == RUNNING, now.question, question), finding)


def unless_flat(program: Program, local: Local, found: Turn) -> Turn:
    """A quasiconvex function may have a plateau, on which a slope of zero proves nothing."""
    traits, xp = program.problem.objective._traits(), program.xp
    if program.reading.objective_proved or traits.fractional or traits.smooth:
        return found
    is_flat = (found.status == Status.OPTIMAL) & xp.all(local.gradient[: program.size] == 0)
    if len(program.boxes) == 1 and local.hessian.dense is not None:
        is_flat = is_flat & xp.all(local.hessian.dense == 0)
    status, cause = first_verdict(found, (is_flat, Status.STALLED, Cause.FLAT))
    return found._replace(status=status, cause=cause)


def _first(xp: object, *cases: tuple[Array, int]) -> Array:
    result = xp.int32(RUNNING)  # type: ignore[attr-defined]
    for holds, code in reversed(cases):
        result = xp.where(holds, int(code), result)  # type: ignore[attr-defined]
    return result
