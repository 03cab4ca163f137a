"""The default for a batch of small linear or quadratic programs: pivots first, and steps where they fail."""

from typing import Any

import jax.numpy as jnp

from ..._core.arrays import Array, divide, select
from ..._core.lanes import seldom, when
from ..._core.layout import Layout
from ...linear.dense import Dense, Whole
from ...program.program import Program
from ...solution import Status
from ..base import Report, State
from . import termination
from .frame import frame_at
from .method import Newton
from .pivoting import Scaled, pivoted
from .questions import turn
from .state import Answer, Iterate, Progress, Work

_WIDEST = 32  # variables; the pivots of a solve take some fifteen times the flops of one factorisation


def _suits(program: Program) -> bool:
    """An optimum whose scale is free needs the interior point, to be moved away from 0/0."""
    is_plain = program.is_fixed and not (program.cones.degree or program.is_logarithmic)
    return is_plain and program.width <= _WIDEST and not program.reading.goal.has_apex


class Pivoting(Newton):
    """A lane's pivots count only if they pass the interior-point method's own test of optimality."""

    falls_back: bool = True  # else a lane that they do not finish stays at its start
    static = (*Newton.static, "falls_back")

    def _start(self, work: Work, layout: Layout, x: Array, tol: Array, warm: Any = None) -> State:
        state, program = super()._start(work, layout, x, tol, warm), work.program
        if not _suits(program):
            return state
        cold, no = state.inner, jnp.asarray(False)
        work = self._settled(work._replace(back_end=Dense(program.cones)), state)
        vertex, pivots = _vertex(work, cold)
        now = cold._replace(iterate=vertex)
        frame = frame_at(work, now)
        measures = termination.in_full(work, now, frame, tol)._replace(infeasible=no, unbounded=no)
        now = now._replace(answer=Answer(measures.z, *vertex[1:3], frame.local.value, *measures[1:4]))
        ending = turn(program, now, measures, frame.local.value, no, no, tol)
        found = State(program.x(measures.z), pivots, now._replace(**ending._asdict()), layout)
        return select((ending.status == Status.OPTIMAL) & self._running(state), found, state)

    def _until(self, work: Work, state: State, tol: Array, stop: Array | int) -> State:
        stepped = lambda: Newton._until(self, work, state, tol, stop)
        if not _suits(work.program):
            return stepped()
        return when(self._running(state), lambda: seldom(stepped), state) if self.falls_back else state

    def _report(self, work: Work, state: State, tol: Array) -> Report:
        report = super()._report(work, state, tol)
        only_optimal = _suits(work.program) and not self.falls_back  # so no other claim needs its evidence
        return report._replace(farkas=None, far=None) if only_optimal else report


def _vertex(work: Work, cold: Progress) -> tuple[Iterate, Array]:
    program, found, frame, matrix = work.program, cold.setup.scales, frame_at(work, cold), work.matrix
    assert isinstance(matrix, Whole)
    columns, cost, origin = found.columns, found.cost, jnp.zeros_like(found.columns)
    per_row, curved = (
        divide((frame.inequality | frame.equality).astype(cost.dtype), found.rows),
        frame.local.hessian,
    )
    hessian = curved.added_to(jnp.zeros((program.width,) * 2, origin.dtype), origin)
    z, dual, pivots = pivoted(
        Scaled(
            None if curved.is_zero else hessian * columns * columns[:, None] / cost,
            matrix.from_sources(jnp.asarray(program.cost)) * columns / cost,
            matrix.entries * columns * per_row[:, None],
            frame.rhs * per_row,
            frame.equality.astype(cost.dtype),
            cold.iterate.z / columns,
        )
    )
    z, dual = z * columns, dual * cost * per_row
    slack = jnp.where(frame.inequality & (dual == 0), jnp.maximum(matrix.times(z) - frame.rhs, 0), 0)
    return Iterate(z, slack, dual, cold.iterate.tau, jnp.zeros_like(cost)), pivots
