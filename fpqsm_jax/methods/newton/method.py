"""The Newton method's state, its two phases and its stopping rules.

It first steps towards the constraints with the objective left out, since the objective may be
undefined or of the wrong sign outside them, and then optimises.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core import memory
from ..._core.arrays import Array, divide, select
from ..._core.lanes import when
from ...problem import Problem
from ...solution import Cause, Status
from ..base import RUNNING, Method, Report, State, first_verdict
from ..model import Model
from ..tolerance import allowed_gap, is_unbounded
from . import frame as frames
from .certificate import measure
from .direction import Iterate, Weights, line_search, predict_and_correct, take
from .start import interior_start
from .system import Damping, dense_system, lagrangian_hessian, matrix_free_system

_DENSE_UP_TO = 5000
_DENSE_UP_TO_IF_SPARSE = 2000
_PATIENCE = 15  # steps without progress
_WARM_MARGIN = 1e-2  # of a cold start's distance from the boundary


class Progress(NamedTuple):
    iterate: Iterate
    status: Array
    cause: Array
    gap: Array
    optimising: Array
    margin: Array  # 1 for a cold start
    scale: Array
    bending: Array
    stiffness: Array  # the Hessian's diagonal at the last step
    outlook: Array  # what the last predictor still hoped to gain
    damping: Array
    length: Array  # of the last step
    first: Array  # the objective's value and size when optimising began, and its denominator
    record: Array  # the best error and value so far
    idle: Array


class Work(NamedTuple):
    model: Model
    kind: frames.Kinds
    matrix_free: bool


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
            idle=count(0),
        )

    def _step(self, work: Work, state: State, tol: Array) -> tuple[Array, Progress]:
        model, kind, _ = work
        now: Progress = state.inner
        z = now.iterate.z
        limits = frames.evaluate_limits(model, kind, z, tol * now.scale)
        ratios = frames.evaluate_ratios(model, z, now.bending)
        inequality, equality = kind.inequality & (limits.terms > 0), kind.equality & (limits.terms > 0)
        now = _enter_phase(work, now, state.steps == 0, limits, ratios, inequality, equality)
        inequality |= kind.objective & now.optimising
        z, dual = now.iterate.z, now.iterate.dual
        frame = frames.linearise(model, z, limits, ratios, frames.split(model, dual).ratios, now.optimising)
        now, near, residual = _judge(work, now, frame, limits, ratios, equality, tol)
        move = lambda: _move(work, now, frame, limits, ratios, inequality, equality, near, residual, tol)
        now = when(now.status == RUNNING, move, now)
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


def _enter_phase(
    work: Work,
    now: Progress,
    first: Array,
    limits: frames.Limits,
    ratios: frames.Ratios,
    inequality: Array,
    equality: Array,
) -> Progress:
    """Centre the slacks and multipliers at the first step, and again when the objective comes in."""
    model, kind, _ = work
    z, slack, dual = now.iterate
    sizes = jnp.maximum(jnp.abs(z), 0.1 * now.scale)
    rows = matrices.times(model.magnitudes, sizes)
    extent = frames.filled(
        model, z.dtype, row_lower=rows, row_upper=rows, curved=jnp.abs(limits.curved_slopes) @ sizes
    )
    extent = jnp.where(
        extent > 0, extent + kind.limit, limits.terms * ~frames.filled(model, bool, lower=True, upper=True)
    )
    inside = -limits.values > 1e-2 * now.margin * extent
    fresh = jnp.where(inside, -limits.values, jnp.maximum(jnp.abs(limits.values), 0.1 * now.margin * extent))
    slack = jnp.where(first, jnp.where(inequality, fresh, 0), slack)
    warm = now.margin < 1
    close = jnp.all(
        ~(inequality | equality)
        | (jnp.abs(limits.values + slack) <= 1e-3 * extent + 64 * model.eps * limits.terms)
    )
    begin = ~now.optimising & ratios.usable & (close | (first & warm))

    worst = jnp.argmax(ratios.tops / ratios.bottoms)
    slope = (ratios.top_slopes[worst] - ratios.value * ratios.bottom_slopes[worst]) / ratios.bottoms[worst]
    spread = jnp.abs(slope) @ jnp.minimum(sizes, model.upper - model.lower) + 1e-2 * jnp.abs(ratios.value)
    spread = jnp.where(spread > 0, spread, 1)
    level = ratios.value + now.margin * spread / 2
    if model.has_level:
        z = z.at[-1].set(jnp.where(begin, level, z[-1]))
    own = frames.filled(
        model,
        z.dtype,
        ratios=(level - ratios.tops / ratios.bottoms)[: model.ratios * model.has_level],
        chart=1,
    )
    slack = jnp.where(begin & kind.objective, own, slack)
    counted = inequality | (kind.objective & begin)
    centred = jnp.where(
        counted, divide(jnp.where(begin, now.margin * spread, 1), slack * jnp.sum(counted, dtype=z.dtype)), 0
    )
    if model.has_level:  # the ratios' multipliers sum to 1
        centred *= jnp.where(
            begin,
            divide(now.margin, jnp.sum(frames.split(model, centred).ratios))
            / jnp.where(warm, now.margin**0.5, 1),
            1,
        )
    kept = jnp.where(first & begin & (counted | equality), dual, 0)
    dual = jnp.where(begin | first, jnp.where(equality, kept, jnp.maximum(kept, centred)), dual)
    size = jnp.abs(ratios.value) + ratios.terms @ sizes
    began = now._replace(
        first=jnp.stack([ratios.value, jnp.where(size > 0, size, 1), jnp.min(ratios.bottoms)]),
        record=jnp.full(2, jnp.inf, z.dtype),
        outlook=jnp.full(2, jnp.inf, z.dtype),
        optimising=jnp.asarray(True),
    )
    return select(begin, began, now)._replace(iterate=Iterate(z, slack, dual))


def _judge(
    work: Work,
    now: Progress,
    frame: frames.Frame,
    limits: frames.Limits,
    ratios: frames.Ratios,
    equality: Array,
    tol: Array,
) -> tuple[Progress, Array, Array]:
    model, kind, _ = work
    z, slack, dual = now.iterate
    found = measure(frame, kind, limits, ratios, z, dual, now.scale, now.stiffness, tol)
    outside = jnp.max(
        divide(jnp.where(equality, jnp.abs(limits.values), limits.values), limits.terms), initial=0
    )
    feasible = outside <= jnp.maximum(tol / 4, 4 * model.eps)
    terms = ratios.terms @ jnp.abs(z) + now.stiffness @ z**2 / 8
    allowed = jnp.maximum(allowed_gap(ratios.value, terms, now.first[1], tol), model.objective._enough())
    near = now.optimising & feasible & (found.gap <= allowed)
    settled = (
        (1e3 * now.outlook[0] <= allowed) & (now.outlook[1] <= allowed / jnp.sqrt(tol)) & (now.damping <= 3)
    )
    bottom_size = jnp.abs(ratios.bottom_slopes) @ jnp.abs(z) + 1e-6 * now.first[2]
    gain, share = now.first[0] - ratios.value, jnp.min(divide(ratios.bottoms, bottom_size))

    error = jnp.where(now.optimising, found.gap + outside * jnp.abs(ratios.value), outside)
    marks = jnp.stack([error, jnp.where(now.optimising & feasible, ratios.value, jnp.inf)])
    advanced = marks < jnp.stack(
        [0.8 * now.record[0], jnp.nan_to_num(now.record[1] - 1e-3 * jnp.abs(ratios.value), posinf=jnp.inf)]
    )
    idle = jnp.where(jnp.any(advanced), 0, now.idle + 1)
    # A tangent proves infeasibility only for a convex function, so curved ones must also have blocked the steps.
    blocked = (model.level.shape[0] == 0) | (now.length < 1e-3) | (idle > 5)
    inside = feasible & ~now.optimising & ((outside <= 0) | (idle > 3))
    status, cause = first_verdict(
        now,
        (~jnp.all(jnp.isfinite(limits.values)), Status.NUMERICAL_ERROR, Cause.NONE),
        (found.infeasible & blocked & ~feasible, Status.INFEASIBLE, Cause.NONE),
        (inside & ~ratios.defined & (idle > 3), Status.NUMERICAL_ERROR, Cause.UNDEFINED),
        (inside & ~ratios.usable & (idle > 3), Status.NOT_QUASICONVEX, Cause.DENOMINATOR),
        (now.optimising & ~ratios.usable, Status.NUMERICAL_ERROR, Cause.NONE),
        (near & settled & ratios.wrong_sign, Status.NOT_QUASICONVEX, Cause.NUMERATOR),
        (near & settled, Status.OPTIMAL, Cause.NONE),
        (
            now.optimising & feasible & is_unbounded(model, z, now.scale, gain, now.first[1], share),
            Status.UNBOUNDED,
            Cause.NONE,
        ),
        (idle > _PATIENCE, Status.STALLED, Cause.NONE),
    )
    now = now._replace(
        status=status, cause=cause, gap=found.gap, idle=idle, record=jnp.where(advanced, marks, now.record)
    )
    least_gap = jnp.maximum(1e-2 * found.residual, 1e-4 * allowed * ~near)
    return now, near, jnp.where(now.optimising, least_gap, 0)


def _move(
    work: Work,
    now: Progress,
    frame: frames.Frame,
    limits: frames.Limits,
    ratios: frames.Ratios,
    inequality: Array,
    equality: Array,
    near: Array,
    least_gap: Array,
    tol: Array,
) -> Progress:
    model, _, matrix_free = work
    at, eps = now.iterate, model.eps
    z, slack, dual = at
    parts, gap = frames.split(model, dual), jnp.sum(jnp.where(inequality, slack * dual, 0))
    natural = jnp.where(now.optimising, jnp.abs(ratios.value) + ratios.terms @ jnp.abs(z), 0) + gap
    natural = jnp.where(natural > 0, natural, 1)
    scale = jnp.maximum(jnp.abs(z), now.scale)
    if model.has_level:
        scale = scale.at[-1].set(natural)

    inverse = jnp.where(inequality, 1 / jnp.where(inequality, slack + eps * limits.terms, 1), 0)
    # Equalities are stiff springs whose multipliers absorb what stretch is left, so rows may be dependent.
    spring = (natural + jnp.abs(dual) * limits.terms) * (1e3 if matrix_free else eps**-0.45)
    weights = Weights(
        inequality,
        inverse,
        jnp.where(equality, divide(divide(spring, limits.terms), limits.terms), inverse * dual),
    )

    rung = now.damping // 2
    grown = jnp.where(rung > 0, 4.0 ** (rung - 1), 0).astype(z.dtype)
    damping = Damping(
        along_gradient=divide(2.1 * grown, jnp.abs(ratios.value) + ratios.terms @ jnp.abs(z) / model.size)
        * (not model.traits.fractional),
        of_hessian=1e-3 * grown * (rung > 1) * 4,
        relative=4 * eps * (1 + 30 * grown),
        floor=jnp.where(now.optimising, eps * natural, eps**0.4 * natural) / scale**2,
        scale=scale,
    )
    shares = parts.ratios if model.has_level else jnp.ones(1, z.dtype)
    hessian = lagrangian_hessian(model, z, ratios, frame.level, shares, parts.curved, now.optimising)
    if matrix_free:
        system = matrix_free_system(frame, hessian, weights.d, damping, jnp.asarray(1e-3, z.dtype))
    else:
        system = dense_system(frame, hessian, weights.d, damping)
    step, primal, dual_length, outlook = predict_and_correct(frame, system, at, weights, least_gap)
    failed = ~jnp.isfinite(jnp.sum(step.z))
    credit = 0.75 * jnp.abs(system.bend(step.z)) + gap / 2
    length, growth = line_search(frame, ratios, at, step, primal, credit, now.optimising)
    dual_length = jnp.where(length < primal, jnp.minimum(dual_length, length), dual_length)
    moved = take(frame, at, step, length, dual_length, growth)
    return now._replace(
        iterate=select(failed | (length == 0), at, moved),
        stiffness=jnp.where(jnp.isfinite(system.stiffness), system.stiffness, 0),
        outlook=jnp.where(failed, jnp.inf, outlook),
        damping=jnp.where(failed | (length == 0), 2 * rung + 3, jnp.maximum(now.damping - 1, 0)),
        length=jnp.where(failed, now.length, length),
    )
