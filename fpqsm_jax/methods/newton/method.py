"""The Newton method, put together from its parts.

It first steps towards the constraints with the objective left out, since the objective may be
undefined or of the wrong sign outside them, and then optimises.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core import memory
from ..._core.arrays import Array
from ..._core.lanes import when
from ...problem import Problem
from ...solution import Cause, Status
from ..base import RUNNING, Method, Report, State
from ..model import Model
from . import frame as frames
from .direction import Iterate
from .move import move
from .phases import enter_phase
from .start import interior_start
from .state import Progress, Work
from .verdict import judge

_DENSE_UP_TO = 5000
_DENSE_UP_TO_IF_SPARSE = 2000
_WARM_MARGIN = 1e-2  # of a cold start's distance from the boundary


class Newton(Method):
    """Interior-point Newton steps on a − αb, in a chart where the ratio is convex.

    It needs functions that JAX can differentiate twice, and sets that are not opaque.
    `matrix_free` solves by conjugate gradients; left at None, it does so for large problems.
    """

    matrix_free: bool | None = None
    static = ("matrix_free",)
    inner = Progress

    def _default_steps(self, size: int) -> int:
        return 300

    def _prepare(self, problem: Problem, x: Array) -> Work:
        model, matrix_free = model_for(problem, x, self.matrix_free)
        if not model.suits_newton:
            raise ValueError(
                "Newton needs derivatives of the objective and of every constraint, and this problem has a "
                "subgradient oracle, a black box, FixedPoints or PositiveSemidefinite. "
                "Use Ellipsoid() or the default."
            )
        memory.require(
            jacobian_bytes(model), "The Jacobian of the nonlinear functions", "Use RestartedFPQSM()."
        )
        return Work(model, frames.kinds(model), matrix_free)

    def _init(self, work: Work, x: Array, tol: Array, warm: Any) -> tuple[Array, Progress]:
        model, kind, _ = work
        number, count = lambda v: jnp.asarray(v, x.dtype), lambda v: jnp.asarray(v, jnp.int32)
        z = model.lift(x)
        scale = model.scale(z)
        dual, margin = jnp.zeros(kind.limit.shape, x.dtype), number(1)
        if isinstance(warm, Progress) and warm.iterate.dual.shape == dual.shape:
            solved = warm.status == Status.OPTIMAL
            margin = jnp.where(solved, _WARM_MARGIN, margin)
            dual = jnp.where(solved, warm.iterate.dual.astype(x.dtype), 0)
            if warm.iterate.z.shape == z.shape:
                z = jnp.where(solved, warm.iterate.z.astype(x.dtype).at[: model.size].set(x), z)
                scale = jnp.where(solved, warm.scale.astype(x.dtype), scale)
        z = interior_start(model, z, scale, margin)
        status = count(jnp.where(jnp.any(model.crossed), Status.INFEASIBLE, RUNNING))
        return z[: model.size], Progress(
            Iterate(z, jnp.zeros_like(dual), dual),
            status=status,
            cause=count(Cause.NONE),
            gap=number(jnp.inf),
            optimising=jnp.asarray(False),
            margin=margin,
            scale=scale,
            bending=model.objective._bending(z[: model.size]),
            stiffness=jnp.zeros_like(z),
            outlook=number([jnp.inf, jnp.inf]),
            damping=count(0),
            length=number(1),
            first=number([0, 0, 0]),
            record=number([jnp.inf, jnp.inf]),
            last_value=number(0),
            idle=count(0),
        )

    def _step(self, work: Work, state: State, tol: Array) -> tuple[Array, Progress]:
        model, kind, _ = work
        now: Progress = state.inner
        z = now.iterate.z
        limits = frames.evaluate_limits(model, kind, z, tol * now.scale)
        ratios = frames.evaluate_ratios(model, z, now.bending)
        inequality, equality = kind.inequality & (limits.terms > 0), kind.equality & (limits.terms > 0)
        enter = lambda: enter_phase(work, now, state.steps == 0, limits, ratios, inequality, equality)
        now = when(~now.optimising, enter, now)
        inequality |= kind.objective & now.optimising
        z, dual = now.iterate.z, now.iterate.dual
        frame = frames.linearise(model, z, limits, ratios, frames.split(model, dual).ratios, now.optimising)
        now, least_gap = judge(work, now, frame, limits, ratios, equality, tol)
        moved = lambda: move(work, now, frame, limits, ratios, inequality, equality, least_gap)
        now = when(now.status == RUNNING, moved, now)
        return now.iterate.z[: model.size], now

    def _report(self, work: Work, state: State, tol: Array) -> Report:
        model, now = work.model, state.inner
        z, dual = now.iterate.z, now.iterate.dual
        limits = frames.evaluate_limits(model, work.kind, z, tol * now.scale)
        infeasible, weight = now.status == Status.INFEASIBLE, jnp.abs(dual) * limits.terms
        parts = frames.split(model, jnp.where(infeasible & (weight < 1e-4 * jnp.max(weight)), 0, dual))
        rows, bounds = parts.row_upper - parts.row_lower, parts.upper - parts.lower

        def lagrangian(y: Array) -> Array:
            tops, bottoms = model.parts(y)
            share = parts.ratios if model.has_level else jnp.ones(1, y.dtype)
            return jnp.where(infeasible, 0, share @ (tops / bottoms))

        force = (
            jax.grad(lagrangian)(z)
            + matrices.transpose_times(model.matrix, rows)
            + parts.curved @ limits.curved_slopes
        )
        bounds = jnp.where(model.fixed, -force, bounds)
        ratio = jnp.max(jnp.divide(*model.parts(z)))
        rate = jnp.where(infeasible, 1, jax.grad(model.objective._report)(ratio))
        multipliers = model.multipliers(rate * rows, rate * bounds, rate * parts.curved)
        status = jnp.where(now.status == RUNNING, Status.MAX_STEPS, now.status)
        gap = jnp.where(now.optimising, rate * now.gap, jnp.inf)
        return Report(status, now.cause, gap, None, multipliers, model.involved(rows, bounds, parts.curved))


def model_for(problem: Problem, x: Array, matrix_free: bool | None) -> tuple[Model, bool]:
    """Newton's model, and whether its systems are solved without forming them."""
    model = Model(problem, x, lifted=True, sparse=True)
    sparse, width = isinstance(model.matrix, matrices.Sparse), model.width
    dense_bytes = x.dtype.itemsize * width * (6 * width + 3 * model.matrix.shape[0])
    if matrix_free is None:
        too_wide = width > (_DENSE_UP_TO_IF_SPARSE if sparse else _DENSE_UP_TO)
        matrix_free = too_wide or dense_bytes > memory.capacity() / 2
    if not matrix_free:
        way_out = "Use Newton(matrix_free=True)."
        memory.require(dense_bytes, f"Newton's dense system for {width:,} variables", way_out)
    return Model(problem, x, lifted=True) if sparse and not matrix_free else model, matrix_free


def jacobian_bytes(model: Model) -> int:
    return 4 * model.dtype.itemsize * model.width * (2 * model.ratios + model.level.shape[0])
