"""The Newton method's stopping rules."""

import jax.numpy as jnp

from ..._core.arrays import Array, divide
from ...solution import Cause, Status
from ..base import first_verdict
from ..tolerance import allowed_gap, is_unbounded
from . import frame as frames
from .certificate import measure
from .state import Progress, Work

_PATIENCE = 15  # steps without progress


def judge(
    work: Work,
    now: Progress,
    frame: frames.Frame,
    limits: frames.Limits,
    ratios: frames.Ratios,
    equality: Array,
    tol: Array,
) -> tuple[Progress, Array]:
    """`now` with its status, and the complementarity below which the next step should not aim."""
    model, kind, _ = work
    z, _, dual = now.iterate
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
    # Far outside a steep constraint its relative violation stays level, while its value falls.
    excess = jnp.maximum(frames.split(model, limits.values).curved, 0)
    marks = jnp.stack(
        [error, jnp.where(now.optimising, jnp.where(feasible, ratios.value, jnp.inf), jnp.sum(excess))]
    )
    to_beat = jnp.where(now.optimising, now.record[1] - 1e-3 * jnp.abs(ratios.value), 0.7 * now.record[1])
    advanced = marks < jnp.stack([0.8 * now.record[0], to_beat])
    recovering = now.optimising & (marks[1] < now.last_value - 1e-2 * jnp.abs(ratios.value))
    idle = jnp.where(jnp.any(advanced), 0, now.idle + ~recovering)
    # A tangent proves infeasibility only for a convex function, so curved ones must also block the steps.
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
        status=status,
        cause=cause,
        gap=found.gap,
        idle=idle,
        last_value=ratios.value,
        record=jnp.where(advanced, marks, now.record),
    )
    least_gap = jnp.maximum(1e-2 * found.residual, 1e-4 * allowed * ~near)
    return now, jnp.where(now.optimising, least_gap, 0.1 * frames.split(model, dual).curved @ excess)
