"""What follows when a stage's run has ended: another program, or a status.

A plain optimum ends the solve. Anything else is diagnosed in this order: is there a feasible point? Has the
numerator the sign that the denominator needs? Do the user's functions keep gaining along the iterates' ray?
Were the sizes misjudged, so that a second run would do better?
"""

import numpy as np

from ..._core.arrays import Array, Flag, Operand, select
from ..._core.control import first_of
from ..._core.lanes import when
from ..._core.patterns import join, library
from ...conic import Outcome, Result, Scales
from ...conic.face import pushed
from ...reduce import diagnosis
from ...solution import Cause, Status
from ...verdict.rays import keeps_gaining
from ...verdict.report import Ray, first_verdict
from ..base import RUNNING
from .stages import SETTINGS, fixed_workspace, homogeneous, inside, workspace, x_sizes
from .state import Progress, Stage, Work

_MISJUDGED = 100.0  # times its typical size, or as small a share of it: a variable that is worth a restart
_MOST_RESTARTS = 4  # each follows a growth of up to 1/√eps, so together they pass the horizon
_WORTH_JUDGING = 10.0  # times the error allowed in the rows; beyond it the judge would seldom agree
_LIFTED_SHRINK = 1e-4  # the most by which a restart lowers a lifted variable's size, as it may be just 0


def ray_of(work: Work, now: Progress, tol: Array) -> Ray:
    """From the feasible point along the answer's large entries. The rest vanish with τ or t."""
    xp, count, z = work.reduction.xp, work.reduction.size + 1, now.answer.z
    shares = xp.abs(z[:count]) / now.scales.columns[:count]
    limit = xp.where(shares > tol**SETTINGS.vanishing * shares.max(), z[:count], 0)
    return Ray(limit, shares.max() * now.scales.columns[count - 1] * join([now.witness, xp.ones_like(z[:1])]))


def is_riskless(work: Work, now: Progress) -> Array:
    """Whether the least squared denominator at a numerator of 1 is zero."""
    is_zero = (now.finding == Outcome.OPTIMAL) & (now.answer.value <= now.answer.negligible)
    return is_zero & work.reduction.goal.is_reciprocal


def _is_negative(now: Progress) -> Array:
    margin = now.answer.negligible + now.answer.gap * (now.finding != Outcome.OPTIMAL)
    return (now.finding == Outcome.DUAL_INFEASIBLE) | (now.answer.value < -margin)


def _has_wrong_sign(work: Work, now: Progress) -> Flag:
    """Whether the finding rests on a sign of the numerator that it has not shown."""
    if work.reduction.goal.is_reciprocal or work.reduction.goal.log_weights is not None:
        return now.finding != Outcome.OPTIMAL  # these programs have no optimum unless it can be positive
    # A convex denominator needs a negative ratio, and a concave one a ratio that is not.
    has_value = (now.finding != Outcome.PRIMAL_INFEASIBLE) & (now.finding != Outcome.UNDEFINED)
    return has_value & work.reduction.xp.where(_is_negative(now), work.is_concave, work.is_convex)


def is_far_out(z: Array, scales: Scales, size: int, tol: Operand) -> Array:
    """Whether t is so small that the optimum may lie at infinity."""
    shares = library(z).abs(z) / scales.columns
    return shares[size] < tol**0.5 * shares[:size].max()


def is_plain(work: Work, now: Progress, tol: Array) -> Array:
    """Whether the finding is an optimum that needs no diagnosis."""
    has_denominator = work.reduction.goal.bottoms is not None
    is_far = has_denominator & is_far_out(now.answer.z, now.scales, work.reduction.size, tol)
    return (now.finding == Outcome.OPTIMAL) & ~is_far & ~is_riskless(work, now) & ~_has_wrong_sign(work, now)


def _recorded(work: Work, now: Progress, tol: Array) -> Progress:
    """With what the run has found."""
    reduction, xp, run, is_optimum = work.reduction, work.reduction.xp, now.run, now.stage == Stage.OPTIMUM
    last = Result.unknown(*(part / run.iterate.tau for part in run.iterate[:3]))
    is_measured = xp.isfinite(run.best.gap) & (run.outcome != Outcome.DUAL_INFEASIBLE)
    extent = lambda z: (xp.abs(z) / now.scales.columns).max()
    is_measured = is_measured & ~(
        extent(last.z) > _MISJUDGED * extent(run.best.z)
    )  # else it has run away since
    answer = select(is_measured, run.best, last)
    if reduction.goal.has_apex:
        # The ratio is the same all along a ray from its 0/0 point, and the barrier favours the near end.
        def outward() -> Array:
            task = reduction.optimum
            space = fixed_workspace(work, now, task) or workspace(
                work, now, task, answer.z, None, work.back_end
            )
            force = -np.eye(1, reduction.rows.width, reduction.size, reduction.dtype)[0]
            return pushed(space, run.iterate, force, SETTINGS.safety * tol * answer.value)

        answer = answer._replace(z=when(is_optimum & (run.outcome == Outcome.OPTIMAL), outward, answer.z))
    # A Cobb-Douglas output's feasible point names the factor that its numerator's stage asks about.
    stays = is_optimum | ((now.stage == Stage.NUMERATOR) & (reduction.goal.log_weights is not None))
    stays = stays | (
        (now.stage > Stage.FEASIBILITY)
        & ~xp.isfinite(answer.error)
        & (run.outcome != Outcome.DUAL_INFEASIBLE)
    )
    x = reduction.x(xp.where(now.stage == Stage.FEASIBILITY, last.z, answer.z))
    # The rows that define lifted variables are no part of a claim, so the judge may accept what they hold up.
    is_near = (run.outcome == Outcome.STALLED) & (answer.error <= _WORTH_JUDGING)
    return now._replace(
        answer=select(is_optimum, answer, now.answer),
        finding=xp.where(is_optimum, xp.where(is_near, int(Outcome.OPTIMAL), run.outcome), now.finding),
        witness=xp.where(stays | ~xp.all(xp.isfinite(x)), now.witness, x),
    )


def _resized(work: Work, now: Progress) -> tuple[Scales, Array]:
    """The scales for a point like the answer and the feasible point, and whether they differ much."""
    reduction, xp, size = work.reduction, work.reduction.xp, work.reduction.size
    old, is_x = now.scales.columns / now.scales.columns[size], np.arange(reduction.rows.width) < size
    seen = xp.nan_to_num(xp.abs(now.answer.z / now.answer.z[size]), posinf=0) / old
    witnessed = xp.abs(homogeneous(reduction, now.witness)) / old
    seen = xp.maximum(seen, xp.where(witnessed > _MISJUDGED, witnessed, 0))
    shrink = xp.where(seen[:size].max() > 0, xp.minimum(seen[:size].max(), 1), 1)
    changes = xp.maximum(seen, xp.where(is_x, shrink, _LIFTED_SHRINK * shrink))
    start = homogeneous(reduction, inside(reduction, now.witness, (changes * old)[:size]))
    scales = reduction.scales_at(
        changes * old, [xp.nan_to_num(t, posinf=0, neginf=0) for t in work.tangents(start)]
    )
    cost = scales.cost / now.scales.cost
    is_off = xp.maximum(xp.maximum(changes.max(), 1 / shrink), xp.maximum(cost, 1 / cost)) > _MISJUDGED
    return scales, is_off & xp.all(xp.isfinite(scales.rows)) & xp.isfinite(cost)


def next_suspect(work: Work, now: Progress, tol: Array) -> Array:
    """The stage of the next convex denominator that may be negative somewhere, or RUNNING for none."""
    reduction, xp = work.reduction, work.reduction.xp
    stages = int(Stage.DENOMINATOR) + np.arange(reduction.denominators.size, dtype=np.int32)
    assert work.suspects is not None
    suspects = work.suspects & (stages > now.stage)
    if reduction.is_fixed:
        program = reduction.program(reduction.optimum)
        suspects = suspects & ~diagnosis.has_positive_minorant(
            reduction, program, now.scales, now.answer, tol
        )
    return xp.where(suspects.any(), xp.asarray(stages)[xp.argmax(suspects)], RUNNING)


def _claims(work: Work, now: Progress, tol: Array) -> list[tuple[Flag, Status, Cause]]:
    """What a run of diagnosis can show by itself."""
    reduction, outcome, least, stage = work.reduction, now.run.outcome, now.run.best, now.stage
    solved, falls = outcome == Outcome.OPTIMAL, outcome == Outcome.DUAL_INFEASIBLE
    has_pole = falls | (solved & (least.value < -diagnosis.CLEARLY * tol))
    claims: list[tuple[Flag, Status, Cause]] = [
        ((stage == Stage.FEASIBILITY) & (outcome == Outcome.CUT_OFF), Status.INFEASIBLE, Cause.NONE),
        ((stage >= Stage.DENOMINATOR) & has_pole, Status.NOT_QUASICONVEX, Cause.DENOMINATOR),
        (now.cause == Cause.FLAT, Status.STALLED, Cause.FLAT),
    ]
    if reduction.goal.log_weights is not None:
        size = now.scales.columns[diagnosis.least_factor(reduction, now.scales, now.witness)]
        is_zero = reduction.xp.isfinite(least.error) & (least.gap - least.value <= tol * size)
        return [*claims, ((stage == Stage.NUMERATOR) & is_zero, Status.OPTIMAL, Cause.ZERO_FACTORS)]
    margin = least.negligible + least.gap
    stays_above, goes_below = solved & (least.value > margin), falls | (solved & (least.value < -margin))
    is_wrong = reduction.xp.where(work.is_convex | reduction.goal.is_reciprocal, stays_above, goes_below)
    return [*claims, ((stage == Stage.NUMERATOR) & is_wrong, Status.NOT_QUASICONVEX, Cause.NUMERATOR)]


def _next_question(work: Work, now: Progress, tol: Array) -> Array:
    """The next stage of diagnosis, or RUNNING if there is none."""
    has_numerator = work.reduction.goal.bottoms is not None
    stage = first_of(
        work.reduction.xp.int32(RUNNING),
        ((now.stage == Stage.OPTIMUM) & ~is_plain(work, now, tol), Stage.FEASIBILITY),
        ((now.stage == Stage.FEASIBILITY) & _has_wrong_sign(work, now) & has_numerator, Stage.NUMERATOR),
    )
    if work.suspects is None:
        return stage
    is_due = (stage == RUNNING) & (now.finding == Outcome.OPTIMAL) & work.is_convex
    return when(is_due, lambda: next_suspect(work, now, tol), stage)


def _without_optimum(work: Work, now: Progress, tol: Array) -> Progress:
    """Diagnosis has explained nothing. So the problem is unbounded, or another run is due, or none is."""
    reduction, xp, finding, no = work.reduction, work.reduction.xp, now.finding, np.False_
    floor = SETTINGS.smallest_share * x_sizes(reduction, now.scales)
    climb = lambda: keeps_gaining(reduction.problem, ray_of(work, now, tol), floor, tol)
    is_unbounded = when(finding != Outcome.PRIMAL_INFEASIBLE, climb, no)
    scales, is_misjudged = _resized(work, now)
    # A black box may be defined at the feasible point, and a worst ratio has a more careful way.
    is_new = xp.where(finding == Outcome.UNDEFINED, bool(work.boxes), now.level is not None)
    is_new = (is_new & (now.restarts == 0)) | (now.restarts < 0)  # a warm start must not lose an answer
    restarts = ~is_unbounded & (now.restarts < _MOST_RESTARTS) & (is_misjudged | is_new)
    # The sets have a point, and the objective's own rows exclude them all.
    has_point = (now.run.outcome == Outcome.DUAL_INFEASIBLE) | (now.stage > Stage.FEASIBILITY)
    is_excluded = (finding == Outcome.PRIMAL_INFEASIBLE) & has_point & reduction.reading.proved
    has_denominator = reduction.goal.bottoms is not None and not reduction.goal.is_reciprocal
    status, cause = first_verdict(
        now._replace(status=xp.int32(Status.STALLED)),
        (is_unbounded & is_riskless(work, now), Status.UNBOUNDED, Cause.NO_RISK),
        (is_unbounded, Status.UNBOUNDED, Cause.NONE),
        (is_excluded & has_denominator, Status.NOT_QUASICONVEX, Cause.DENOMINATOR),
        (is_excluded | (finding == Outcome.UNDEFINED), Status.NUMERICAL_ERROR, Cause.UNDEFINED),
    )
    again = now._replace(scales=select(is_misjudged, scales, now.scales), restarts=now.restarts + 1)
    return select(
        restarts, _begun(work, again, xp.int32(Stage.OPTIMUM)), now._replace(status=status, cause=cause)
    )


def _begun(work: Work, now: Progress, stage: Array) -> Progress:
    worst = work.reduction.worst  # a denominator's stage has no use for the level, which the optimum keeps
    level = None if worst is None else select(stage >= Stage.DENOMINATOR, now.level, worst.first(now.scales))
    return now._replace(stage=stage, level=level, margin=work.reduction.xp.ones_like(now.margin))


def concluded(work: Work, now: Progress, tol: Array) -> Progress:
    now = _recorded(work, now, tol)
    status, cause = first_verdict(now, *_claims(work, now, tol))
    now, stage = now._replace(status=status, cause=cause), _next_question(work, now, tol)
    is_asked, is_settled = (status == RUNNING) & (stage != RUNNING), (status == RUNNING) & (stage == RUNNING)
    has_optimum = (now.finding == Outcome.OPTIMAL) & ~is_riskless(work, now)
    ended = now._replace(status=first_of(status, (is_settled & has_optimum, Status.OPTIMAL)))
    ended = when(is_settled & ~has_optimum, lambda: _without_optimum(work, now, tol), ended)
    return when(is_asked, lambda: _begun(work, now, stage), ended)
