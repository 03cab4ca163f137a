"""The method, put together from its parts."""

from typing import Any, ClassVar

import jax
import numpy as np

from ..._core.arrays import Array, epsilon, select
from ..._core.control import repeat_while
from ..._core.lanes import when
from ..._core.layout import Layout
from ..._core.patterns import join
from ...linear.choice import choose
from ...problem import Problem
from ...program import recovery
from ...program.program import Program, Question
from ...program.recording import read, recorded
from ...solution import Cause, Status
from ..base import RUNNING, Method, Report, State
from ..tolerance import SMALLEST_SHARE
from . import rays, start, termination
from .frame import Frame, frame_at, least_factor
from .outward import outward
from .questions import turn, unless_flat
from .state import Answer, Iterate, Progress, Work
from .step import step
from .termination import Measures

_STEPS = 300
_SHORTEST_STEP = 1e-10  # below this nothing changes
# Of the allowed gap; a complementarity below it with residuals left shows that rounding rules.
_OVERSHOT = 1e-6
# Of the residuals' part of the gap: what a smooth program's complementarity stays above,
# with τ free and fixed.
_CENTRED_BY = 0.01, 0.1
# Added to a Hessian that is not positive definite, then raised or lowered, as in Wächter and Biegler (2006).
_FIRST_CONVEXITY, _RAISED, _LOWERED, _MOST_CONVEXITY = 1e-4, 30.0, 1 / 3, 1e20
_NEAR_SHARE = 1e-4  # times tol: the feasible point's share in one that nears an infimum at infinity


class Newton(Method):
    """A primal-dual interior-point method, on the problem as one convex program with its kinks lifted.

    It needs functions that JAX can trace, and sets that are not opaque. `matrix_free` solves each step
    by conjugate gradients; left at None, it does so where a factorisation would cost more.
    """

    matrix_free: bool | None = None
    static: ClassVar[tuple[str, ...]] = ("matrix_free",)
    inner = Progress
    on_host = True

    def _default_steps(self, size: int) -> int:
        return _STEPS

    def _read(self, problem: Problem, layout: Layout, dtype: Any) -> Problem:
        return recorded(problem, read(problem, layout, dtype)[0].records, None, np.dtype(dtype))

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
        if (state.inner.iterate.z.shape[-1], state.inner.iterate.dual.shape[-1]) != (
            work.program.width,
            work.program.cones.size,
        ):
            raise ValueError(
                "x0 is the state of a run on another problem. Pass the Solution for a warm start."
            )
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
        work, now = self._settled(work, state), state.inner
        program, xp, iterate = work.program, work.program.xp, now.iterate
        frame = frame_at(work, now)
        measures = termination.measure(work, now, frame, tol)
        asked, value = now.question == Question.OPTIMUM, frame.local.value
        z, slack, dual = (part / iterate.tau for part in (measures.z, iterate.slack, iterate.dual))
        reached = Answer(z, slack, dual, value, *measures[1:4])
        is_kept = asked & ((measures.error <= now.answer.error) | measures.unbounded)
        now = now._replace(answer=select(is_kept, reached, now.answer))

        undefined = ~xp.isfinite(measures.gap) & asked
        is_open = xp.where(now.question == Question.FEASIBILITY, ~measures.feasible, ~(measures.error <= 1))
        is_open = is_open & ~(measures.infeasible | measures.unbounded | undefined) & (now.status == RUNNING)
        moved, convexity, stuck = _move(work, now, frame, measures, is_open)

        next_turn = turn(program, now, measures, value, stuck, undefined, tol)
        next_turn = unless_flat(program, frame.local, next_turn)
        if program.reading.goal.has_apex:
            is_found = asked & (next_turn.status == Status.OPTIMAL) & (now.status == RUNNING)
            z = when(is_found, lambda: outward(work, now, frame, measures.allowed / 2), now.answer.z)
            now = now._replace(answer=now.answer._replace(z=z))
        keeps_witness = program.is_logarithmic & (now.question == Question.NUMERATOR)  # it names the factor
        witness = xp.where(~asked & measures.feasible & ~keeps_witness, program.x(iterate.z), now.witness)
        is_new, question = next_turn.question != now.question, next_turn.question
        origin = xp.where(question == Question.OPTIMUM, witness, now.setup.origin)
        restart = lambda: start.cold(program, now.setup._replace(origin=origin), question)
        now = now._replace(
            iterate=when(is_new, restart, select(next_turn.status == RUNNING, moved, iterate)),
            witness=witness,
            margin=(is_new & program.needs_inside & (question != Question.FEASIBILITY)).astype(value.dtype),
            convexity=xp.where(is_new, 0, convexity),
            **next_turn._asdict(),
        )
        x = _point(program, now, tol)
        return xp.where(xp.all(xp.isfinite(x)), x, state.point), now

    def _report(self, work: Work, state: State, tol: Array) -> Report:
        program, xp, now = work.program, work.program.xp, state.inner
        answer, found, t = now.answer, now.setup.scales, program.size
        infeasible = now.status == Status.INFEASIBLE
        (value, rate), bound = program.outer(answer.value), program.outer(answer.value - answer.gap)[0]
        negligible = xp.abs(program.outer(answer.value + answer.negligible)[0] - value)
        gap = xp.where(xp.isfinite(answer.error) & ~infeasible, value - bound, np.inf)
        bound, gap, rate = (xp.where(now.cause == Cause.ZERO_FACTORS, 0, part) for part in (bound, gap, rate))
        certificate = recovery.pruned(now.iterate.dual, found.rows, tol)
        dual = xp.where(infeasible, certificate, answer.dual * answer.z[t] * rate)
        multipliers, conflict = recovery.multipliers(program, dual, state.point)
        return Report(
            status=xp.where(now.status == RUNNING, int(Status.MAX_STEPS), now.status),
            cause=now.cause,
            gap=gap,
            multipliers=multipliers,
            conflict=conflict,
            bound=bound,
            negligible=negligible,
            floor=SMALLEST_SHARE * start.x_sizes(program, found),
            farkas=recovery.row_weights(program, now.iterate.dual),
            far=_far(program, now, tol),
        )


def _beyond(program: Program, now: Progress, share: Array | float) -> Array:
    """The answer's (y, t), with this share of the feasible point's."""
    xp, columns, z = program.xp, now.setup.scales.columns, now.answer.z
    size = share * xp.max(xp.abs(z) / columns) * columns[program.size]
    return z[: program.size + 1] + size * join([now.witness, xp.ones_like(now.witness[:1])])


def _far(program: Program, now: Progress, tol: Array) -> tuple[Array, ...]:
    if not rays.is_conic(program):
        return rays.to_horizon(program, now.setup.scales, now.answer.z, tol)
    return tuple(program.x(_beyond(program, now, share)) for share in rays.SHARES)


def _point(program: Program, now: Progress, tol: Array) -> Array:
    """The x that the run would return now."""
    xp, answer, t = program.xp, now.answer, program.size
    has_answer = (now.finding == Status.OPTIMAL) | (
        (now.finding == Status.STALLED) & xp.isfinite(answer.error)
    )
    has_answer = has_answer & (now.cause != Cause.NUMERATOR) & (now.status != Status.INFEASIBLE)
    z = xp.where(
        has_answer,
        _beyond(program, now, xp.where(answer.z[t] == 0, _NEAR_SHARE * tol, 0)),
        now.iterate.z[: t + 1],
    )
    x = xp.where(has_answer | (now.question == Question.OPTIMUM), program.x(z), now.witness)
    if program.is_logarithmic:
        x = xp.where(now.cause == Cause.ZERO_FACTORS, now.witness * (1 - least_factor(program, now)), x)
    return x


def _move(
    work: Work, now: Progress, frame: Frame, measures: Measures, is_open: Array
) -> tuple[Iterate, Array, Array]:
    """The next iterate, what to add to its Hessian, and whether no further step can help."""
    program, xp, iterate, eps = work.program, work.program.xp, now.iterate, epsilon(now.margin)
    products = (iterate.slack * iterate.dual).sum()
    rest = xp.maximum(measures.gap * iterate.tau**2 - products, measures.allowed * iterate.tau**2)
    move = lambda: step(work, now, frame, xp.where(frame.embedded, *_CENTRED_BY) * rest, is_open)
    moved, length = when(is_open & (now.margin == 0), move, (iterate, xp.ones_like(products)))
    if program.needs_inside:
        fitted = start.fitted(program, now.setup, iterate, frame.local, frame.inequality, now.margin)
        moved = select(now.margin > 0, fitted, moved)
    failed = ~xp.isfinite(length + moved.z.sum())
    first, most = (_FIRST_CONVEXITY, _MOST_CONVEXITY) if program.boxes else (eps**0.625, eps**0.25)
    convexity = xp.where(failed, xp.maximum(_RAISED * now.convexity, first), _LOWERED * now.convexity)
    is_settling = (now.question == Question.OPTIMUM) & (iterate.kappa < iterate.tau * frame.cost)
    overshot = is_settling & (products < _OVERSHOT * measures.allowed * iterate.tau**2)
    if program.is_logarithmic:  # the price of a factor grows without limit if it cannot be positive
        overshot = (
            overshot
            | (xp.max(xp.abs(iterate.dual) * now.setup.scales.rows) * eps**0.5 > iterate.tau * frame.cost)
            & is_settling
        )
    exhausted = frame.embedded & (overshot | (products < eps**2.5 * frame.cost))
    return (
        select(failed, iterate, moved),
        convexity,
        (length < _SHORTEST_STEP) | (convexity > most) | exhausted,
    )
