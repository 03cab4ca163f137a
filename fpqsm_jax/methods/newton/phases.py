"""Passing from the search for a feasible point to the search for the best one."""

import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core.arrays import Array, divide, select
from . import frame as frames
from .direction import Iterate
from .state import Progress, Work


def enter_phase(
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
    near = 1e-3 * extent + 64 * model.eps * limits.terms
    curved = frames.filled(model, bool, curved=True) & inequality
    off = jnp.where(curved, limits.values, jnp.abs(limits.values + slack))
    close = jnp.all(~(inequality | equality) | (off <= near))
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
    slack = jnp.where(begin & kind.objective, own, jnp.where(begin & curved, fresh, slack))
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
