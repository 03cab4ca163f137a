"""The method, put together from its parts."""

import os
from typing import Any

import jax
import numpy as np

from ..._core.arrays import Array, epsilon, select
from ..._core.control import repeat_while
from ..._core.lanes import when
from ..._core.patterns import join
from ...linear.choice import choose
from ...problem import Problem
from ...program import recovery
from ...program.program import Program, Question
from ...solution import Cause, Status
from ..base import RUNNING, Method, Report, State
from ..tolerance import SMALLEST_SHARE
from . import start, termination
from .questions import turn
from .state import Answer, Progress, Setup, Work
from .step import Frame, Moved, Residuals, step

_STEPS = 300
_SHORTEST_STEP = 1e-10  # below this nothing changes
_OVERSHOT = (
    1e-6  # of the allowed gap; a complementarity below it with residuals left shows that rounding rules
)
_CENTRED_BY = float(
    os.environ.get("CENT", 0.1)
)  # of the residuals' part of the gap; a smooth program's complementarity stays above it
# Added to a Hessian that is not positive definite, then raised or lowered, as in Wächter and Biegler (2006).
_FIRST_CONVEXITY, _RAISED, _LOWERED, _MOST_CONVEXITY = 1e-4, 30.0, 1 / 3, 1e20
_NEAR_SHARE = 1e-4  # times tol: the feasible point's share in one that nears an infimum at infinity
_FAR_SHARE = 1e-3  # of the feasible point, in the far one that shows a problem to be unbounded


class Newton(Method):
    """A primal-dual interior-point method, on the problem as one convex program with its kinks lifted.

    It needs functions that JAX can trace, and sets that are not opaque. `matrix_free` solves each step
    by conjugate gradients; left at None, it does so where a factorisation would cost more.
    """

    matrix_free: bool | None = None
    static = ("matrix_free",)
    inner = Progress
    on_host = True

    def _default_steps(self, size: int) -> int:
        return _STEPS

    def _prepare(self, problem: Problem, x: Array) -> Work:
        program = Program(problem, x)
        return Work(program, choose(program, self.matrix_free))

    def _init(self, work: Work, x: Array, tol: Array, warm: Any) -> tuple[Array, Progress]:
        program, xp = work.program, work.program.xp
        number, code = lambda v: xp.asarray(v, x.dtype), lambda v: xp.asarray(int(v), np.int32)
        setup, margin = start.set_up(program, x), number(program.needs_inside)
        iterate = start.cold(program, setup, code(Question.OPTIMUM))
        shapes = lambda tree: [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
        if isinstance(warm, Progress) and shapes((warm.setup, warm.iterate)) == shapes((setup, iterate)):
            earlier, answer = jax.tree.map(number, (warm.setup, warm.answer))
            usable = xp.asarray(warm.status == Status.OPTIMAL) & xp.all(
                (earlier.scales.rows > 0) == (setup.scales.rows > 0)
            )
            setup = select(usable, earlier, setup)
            iterate, margin = (
                start.warm(program, setup, answer, usable),
                xp.where(usable, start.WARM_MARGIN, 1) * margin,
            )
        sound = program.reading.sound
        x = xp.clip(x, program.reading.lower, program.reading.upper)
        return x, Progress(
            iterate,
            Answer(*iterate[:3], number(np.nan), number(np.inf), number(0), number(np.inf)),
            setup,
            witness=x,
            status=xp.where(sound, code(RUNNING), code(Status.STALLED)),
            cause=xp.where(sound, code(Cause.NONE), code(Cause.MISREAD)),
            question=code(Question.OPTIMUM),
            finding=code(RUNNING),
            margin=margin,
            convexity=number(0),
        )

    def _settled(self, work: Work, state: State) -> Work:
        if not work.program.is_fixed or work.matrix is not None:
            return work
        program, setup = work.program, state.inner.setup
        matrix = work.back_end.adopt(program.matrix(setup.scales.balances, program.features(setup.origin)))
        return work._replace(matrix=matrix, squares=matrix.entrywise(lambda v: v * v))

    def _until(self, work: Work, state: State, tol: Array, stop: Array | int) -> State:
        setup = state.inner.setup
        work = self._settled(work, state)
        put = lambda state, setup: state._replace(inner=state.inner._replace(setup=setup))
        going = lambda state: self._running(state) & (state.steps < stop)
        advance = lambda state: put(
            self._advance(work, put(state, setup), tol), None
        )  # no loop need carry it
        return put(repeat_while(going, advance, put(state, None)), setup)

    def _step(self, work: Work, state: State, tol: Array) -> tuple[Array, Progress]:
        now: Progress = state.inner
        work = self._settled(work, state)
        program, xp, found, iterate = work.program, work.program.xp, now.setup.scales, now.iterate
        frame = _frame(work, now)
        measures, is_near = termination.rough(program, found, iterate, frame, tol)
        squares = lambda: work.squares or frame.local.matrix.entrywise(lambda v: v * v)
        exact = lambda: termination.exact(
            program, found, iterate, frame, squares(), now.question, tol, measures
        )
        measures = when(is_near | (now.question != Question.OPTIMUM), exact, measures)
        asked, value = now.question == Question.OPTIMUM, frame.local.value
        undefined = ~xp.isfinite(measures.gap) & asked
        reached = Answer(*(part / iterate.tau for part in (measures.z, *iterate[1:3])), value, *measures[1:4])
        now = now._replace(answer=select(asked & (measures.error <= now.answer.error), reached, now.answer))

        products = (iterate.slack * iterate.dual).sum() / iterate.tau**2
        least_gap = (
            xp.where(frame.embedded, float(os.environ.get("CE", 0.01)), _CENTRED_BY)
            * xp.maximum(measures.gap - products, measures.allowed)
            * iterate.tau**2
        )
        goes_on = xp.where(now.question == Question.FEASIBILITY, ~measures.feasible, ~(measures.error <= 1))
        goes_on = goes_on & ~(measures.infeasible | measures.unbounded | undefined)
        move = lambda: step(
            program, work.back_end, found, iterate, frame, now.question, now.convexity, least_gap
        )
        moved = when(goes_on & (now.margin == 0), move, Moved(iterate, xp.ones_like(value)))
        if program.needs_inside:
            fitted = start.fitted(program, now.setup, iterate, frame.local, frame.inequality, now.margin)
            moved = moved._replace(iterate=select(now.margin > 0, fitted, moved.iterate))

        failed = ~xp.isfinite(moved.length + moved.iterate.z.sum())
        eps = epsilon(value)
        first, most = (_FIRST_CONVEXITY, _MOST_CONVEXITY) if program.boxes else (eps**0.625, eps**0.25)
        convexity = xp.where(failed, xp.maximum(_RAISED * now.convexity, first), _LOWERED * now.convexity)
        mu_floor = xp.where(asked & (measures.allowed > 0), _OVERSHOT * measures.allowed, 0) * (
            iterate.kappa < iterate.tau * frame.cost
        )
        stuck = (
            (moved.length < _SHORTEST_STEP)
            | (convexity > most)
            | (
                frame.embedded
                & (products < mu_floor)
                & (abs(value) > _OVERSHOT * measures.gap)
                & (products < _OVERSHOT * abs(value))
            )
        )
        stuck |= frame.embedded & (products * iterate.tau**2 < eps**2.5 * frame.cost)
        next_turn = turn(program, now, measures, value, stuck, undefined, tol)
        here = program.x(iterate.z)
        witness = xp.where(~asked & measures.feasible, here, now.witness)
        is_new, ended = next_turn.question != now.question, next_turn.status != RUNNING
        origin = xp.where(
            next_turn.question == Question.OPTIMUM,
            start.inside(program, witness, 0 * witness),
            now.setup.origin,
        )
        restart = lambda: start.cold(program, now.setup._replace(origin=origin), next_turn.question)
        iterate = when(is_new, restart, select(failed | ended, iterate, moved.iterate))
        now = now._replace(
            iterate=iterate,
            witness=witness,
            margin=(is_new & program.needs_inside & (next_turn.question != Question.FEASIBILITY)).astype(
                value.dtype
            ),
            convexity=xp.where(is_new, 0, convexity),
            **next_turn._asdict(),
        )
        has_answer = (now.finding == Status.OPTIMAL) | (
            (now.finding == Status.STALLED) & xp.isfinite(now.answer.error)
        )
        has_answer &= (now.cause != Cause.NUMERATOR) & (now.status != Status.INFEASIBLE)
        x = xp.where(
            has_answer,
            program.x(_beyond(program, now, xp.where(now.answer.z[program.size] == 0, _NEAR_SHARE * tol, 0))),
            xp.where(now.question == Question.OPTIMUM, program.x(iterate.z), witness),
        )
        return xp.where(xp.all(xp.isfinite(x)), x, state.point), now

    def _report(self, work: Work, state: State, tol: Array) -> Report:
        program, xp, now = work.program, work.program.xp, state.inner
        answer, found, t = now.answer, now.setup.scales, program.size
        infeasible = now.status == Status.INFEASIBLE
        bound, rate = recovery.bound(program, answer.value, answer.gap)
        certificate = recovery.pruned(now.iterate.dual, found.rows, tol)
        dual = xp.where(infeasible, certificate, answer.dual * answer.z[t] * rate)
        multipliers, conflict = recovery.multipliers(program, dual, state.point)
        return Report(
            status=xp.where(now.status == RUNNING, int(Status.MAX_STEPS), now.status),
            cause=now.cause,
            gap=xp.where(xp.isfinite(answer.error) & ~infeasible, rate * answer.gap, np.inf),
            multipliers=multipliers,
            conflict=conflict,
            bound=bound,
            negligible=recovery.negligible(program, answer.negligible),
            floor=SMALLEST_SHARE * start.x_sizes(program, found),
            far=program.x(_beyond(program, now, _FAR_SHARE)),
        )


def _beyond(program: Program, now: Progress, share: Array | float) -> Array:
    """The answer's (y, t), with this share of the feasible point's."""
    xp, columns, z = program.xp, now.setup.scales.columns, now.answer.z
    size = share * xp.max(xp.abs(z) / columns) * columns[program.size]
    return z[: program.size + 1] + size * join([now.witness, xp.ones_like(now.witness[:1])])


def _frame(work: Work, now: Progress) -> Frame:
    program, xp, found, iterate = work.program, work.program.xp, now.setup.scales, now.iterate
    z, slack, dual = (part / iterate.tau for part in iterate[:3])
    local = program.local(
        z, slack, dual, found.balances, now.question, work.matrix, work.back_end.forms_hessian
    )
    if work.matrix is None:
        local = local._replace(matrix=work.back_end.adopt(local.matrix))
    inequality, equality = start.kinds(program, found, now.question)
    is_test = now.question == Question.FEASIBILITY
    centre = program.cones.identity(program.dtype) * start.in_cone(program, inequality)
    rhs = xp.where(is_test, -centre * found.rows, local.rhs)
    values, pulled = local.matrix.times(iterate.z), local.pulled * iterate.tau
    counted = start.in_cone(program, inequality | equality | (local.stiffness > 0))
    residuals = Residuals(
        iterate.tau * local.gradient - pulled,
        xp.where(counted, values - rhs * iterate.tau - iterate.slack, 0),
        (rhs * iterate.dual).sum() - (local.gradient * iterate.z).sum() - iterate.kappa,
    )
    embedded = is_test | (not (program.needs_inside or (program.is_smooth and os.environ.get("NOEMB"))))
    if program.is_logarithmic and not os.environ.get("NOEMB"):
        embedded = is_test | True
    cost = start.cost_size(program, found, now.question)
    return Frame(local, rhs, inequality, equality, cost, embedded, values, pulled, residuals)
