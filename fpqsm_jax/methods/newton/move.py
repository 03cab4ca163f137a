"""One Newton step: weigh the constraints, choose how to solve the system, and go."""

import jax.numpy as jnp

from ..._core.arrays import Array, divide, select
from ..._core.lanes import when
from . import frame as frames
from . import row_space
from .direction import Weights, line_search, predict_and_correct, take
from .hessian import lagrangian_hessian
from .state import Progress, Work
from .system import Damping, dense_system, matrix_free_system


def move(
    work: Work,
    now: Progress,
    frame: frames.Frame,
    limits: frames.Limits,
    ratios: frames.Ratios,
    inequality: Array,
    equality: Array,
    least_gap: Array,
) -> Progress:
    model, _, matrix_free = work
    by_rows = row_space.suits(model)
    at, eps = now.iterate, model.eps
    z, slack, dual = at
    parts, gap = frames.split(model, dual), jnp.sum(jnp.where(inequality, slack * dual, 0))
    natural = jnp.where(now.optimising, jnp.abs(ratios.value) + ratios.terms @ jnp.abs(z), 0) + gap
    natural = jnp.where(natural > 0, natural, 1)
    scale = jnp.maximum(jnp.abs(z), now.scale)
    if model.has_level:
        scale = scale.at[-1].set(natural)

    # Inequalities that leave no interior drive their multipliers up without limit, unless they give a little.
    give = jnp.where(now.optimising, eps**0.62 * (limits.terms / natural) * limits.terms, 0)
    inverse = jnp.where(inequality, 1 / jnp.where(inequality, slack + eps * limits.terms + give * dual, 1), 0)
    # Equalities are stiff springs whose multipliers absorb what stretch is left, so rows may be dependent.
    spring = (natural + jnp.abs(dual) * limits.terms) * (1e3 if matrix_free and not by_rows else eps**-0.45)
    weights = Weights(
        inequality,
        inverse,
        jnp.where(equality, divide(divide(spring, limits.terms), limits.terms), inverse * dual),
        give,
    )

    rung = now.damping // 2
    grown = jnp.where(rung > 0, 4.0 ** (rung - 1), 0).astype(z.dtype)
    # The barrier of a lone bound would outpull a function that levels off, and drive x away.
    restraint = 0 if model.traits.fractional else jnp.where(now.damping > 0, gap, 0)
    damping = Damping(
        along_gradient=divide(2.1 * grown, jnp.abs(ratios.value) + ratios.terms @ jnp.abs(z) / model.size)
        * (not model.traits.fractional),
        of_hessian=1e-3 * grown * (rung > 1) * 4,
        relative=4 * eps * (1 + 30 * grown),
        floor=jnp.where(now.optimising, eps * natural + restraint, eps**0.4 * natural) / scale**2,
        scale=scale,
    )
    shares = parts.ratios if model.has_level else jnp.ones(1, z.dtype)
    hessian = lagrangian_hessian(model, z, ratios, frame.level, shares, parts.curved, now.optimising)
    direction = lambda system: predict_and_correct(frame, system, at, weights, least_gap)
    in_full = lambda: direction(dense_system(frame, hessian, weights.d, damping))
    if matrix_free and by_rows:
        accuracy = jnp.where(now.optimising, jnp.maximum(0.03 * gap / natural, 30 * eps), 5e-4)
        system = row_space.by_iteration(frame, hessian, weights.d, damping, limits.terms, accuracy, natural)
        found = direction(system)
    elif matrix_free:
        found = direction(matrix_free_system(frame, hessian, weights.d, damping))
    elif by_rows and model.width >= row_space.PAYS_FROM and model.matrix.shape[0]:
        found = direction(row_space.by_nearest_rows(frame, hessian, weights.d, damping, limits.terms))
        found = when(~found.trusted, in_full, found)
    else:
        found = in_full()
    step, primal, dual_length = found.step, found.primal, found.dual
    failed = ~jnp.isfinite(jnp.sum(step.z))
    credit = 0.75 * jnp.maximum(found.bend, 0) + gap / 2
    trial = line_search(frame, ratios, at, step, primal, credit, now.optimising)
    length = trial.length
    dual_length = jnp.where(length < primal, jnp.minimum(dual_length, length), dual_length)
    moved = take(frame, at, step, trial, dual_length, length < primal / 3)
    return now._replace(
        iterate=select(failed | (length == 0), at, moved),
        stiffness=jnp.where(jnp.isfinite(found.stiffness), found.stiffness, 0),
        outlook=jnp.where(failed, jnp.inf, found.outlook),
        damping=jnp.where(failed | (length == 0), 2 * rung + 3, jnp.maximum(now.damping - 1, 0)),
        length=jnp.where(failed, now.length, length),
    )
