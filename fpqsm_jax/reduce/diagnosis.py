"""The programs that tell why a problem has no plain optimum.

The change of variables can hide the cause, since t = 0 satisfies every row. So each of these fixes t or
maximises it.
"""

import numpy as np

from .._core.arrays import Array, Flag
from .._core.patterns import join
from ..conic import Program, Result, Scales
from ..conic.start import centre
from .assembly import Role
from .reduction import Reduction, Task

CLEARLY = 100  # times tol, of its typical size: how far below zero a denominator must go to count as negative


def feasibility(reduction: Reduction, scales: Scales) -> Task:
    """The largest t when each inequality of the sets is eased by its own size.

    It has none if the sets have a point, which a ray then gives. Otherwise the multipliers are a certificate
    of Farkas, and one that involves few rows.
    """
    rows, xp, kept = reduction.rows, reduction.xp, reduction.rows.having(Role.SET)
    easing, _ = centre(
        rows.cones, rows.inequality & kept[: rows.cones.linear], xp.where(scales.rows > 0, scales.rows, 1)
    )
    return Task(-np.eye(1, rows.sources, reduction.size, reduction.dtype)[0], -easing, kept, np.False_)


def _least(reduction: Reduction, scales: Scales, cost: Array, dropped: Array) -> Task:
    return Task(cost, reduction.unit_row * scales.columns[reduction.size], ~dropped, np.False_)


def best_numerator(reduction: Reduction, scales: Scales, witness: Array) -> Task:
    """For a Cobb-Douglas output: how large the factor that is smallest at a feasible `witness` can be."""
    goal, rows, cost = reduction.goal, reduction.rows, reduction.optimum.cost
    if goal.log_weights is not None:
        cost = -(np.arange(rows.sources) == least_factor(reduction, scales, witness)).astype(reduction.dtype)
    elif goal.is_reciprocal:
        cost = -rows.coefficients(reduction.denominators)
    dropped = rows.having(Role.FORM) if reduction.worst is None else reduction.optimum.b != 0
    # The denominator's lifted variables cost nothing here, so with their rows there would be no central path.
    unused = rows.roles == Role.DENOMINATOR
    task = _least(reduction, scales, cost, dropped | (unused & (reduction.worst is None)))
    sizes, none = reduction.xp.where(scales.rows > 0, scales.rows, 1), np.zeros(rows.cones.linear, bool)
    return (
        task._replace(b=task.b - ~task.kept * centre(rows.cones, none, sizes)[0])
        if rows.cones.curved
        else task
    )


def may_blame_numerator(reduction: Reduction) -> bool:
    """Whether the ratio's convexity rests on the sign of its numerator."""
    goal, reading = reduction.goal, reduction.reading
    if goal.bottoms is None or goal.log_weights is not None:
        return False
    return goal.is_reciprocal or not (
        reading.is_read(goal.bottoms) and reading.reader.is_affine(goal.bottoms)
    )


def numerator_is_linear(reduction: Reduction) -> bool:
    """Whether the best numerator is a linear program's, in which the objective's numbers are only costs."""
    goal, reading, rows = reduction.goal, reduction.reading, reduction.rows
    tops = goal.bottoms if goal.is_reciprocal else goal.tops
    is_flat = reading.sets_proved and not rows.having(Role.SET)[rows.cones.linear :].any()
    return is_flat and tops is not None and tops.size == 1 and reading.reader.is_affine(tops)


def least_factor(reduction: Reduction, scales: Scales, witness: Array) -> Array:
    xp, weights, size = reduction.xp, reduction.goal.log_weights, reduction.size
    assert weights is not None
    return xp.argmin(xp.where(weights[:size] > 0, witness / scales.columns[:size], np.inf))


def least_denominator(reduction: Reduction, scales: Scales, index: Array) -> Task:
    """For a denominator that is convex."""
    chosen = (np.arange(reduction.denominators.size) == index).astype(reduction.dtype)
    cost = reduction.rows.coefficients(reduction.denominators * chosen)
    return _least(reduction, scales, cost, reduction.rows.having(Role.FORM))


def bending(reduction: Reduction, x: Array) -> tuple[Flag, Flag]:
    """Whether the denominators are convex, and whether they are concave. Neither holds of affine ones."""
    reading, bottoms = reduction.reading, reduction.goal.bottoms
    if bottoms is None or reduction.goal.is_reciprocal:
        return np.False_, np.False_
    if reading.is_read(bottoms):
        up, down = reading.reader.bends(bottoms)
        return up.all(), down.all()
    seen = reduction.problem.objective._bending(reduction.xp.clip(x, *reading.extent))
    return (seen > 0).any(), (seen < 0).any()


def curved_suspects(reduction: Reduction) -> Array | None:
    """Of denominators that were read and are not affine, those that the bounds leave room to be negative."""
    bottoms, reading = reduction.goal.bottoms, reduction.reading
    if not reading.denominator_may_change_sign or bottoms is None:
        return None
    is_curved = reading.is_read(bottoms) and not reading.reader.is_affine(bottoms)
    return ~(reading.reader.range(bottoms).lower >= 0) if is_curved else None


def has_positive_minorant(
    reduction: Reduction, program: Program, scales: Scales, answer: Result, tol: Array
) -> Array:
    """Whether the optimum's multipliers give a plane below a convex denominator that the bounds keep ≥ 0."""
    rows, xp, size, matrix = reduction.rows, reduction.xp, reduction.size, program.A.operator()
    price = -(answer.dual * reduction.optimum.b).sum()
    weights = xp.where(rows.having(Role.DENOMINATOR), answer.dual / price, 0)
    plane = matrix.from_sources(rows.coefficients(reduction.denominators) - matrix.to_sources(weights))
    lower, upper = (join([end, np.ones(1, reduction.dtype)]) for end in reduction.reading.extent)
    slopes = plane[: size + 1]
    least = xp.where(slopes == 0, 0, slopes * xp.where(slopes > 0, lower, upper)).sum() * scales.columns[size]
    return (price > 0) & (least - xp.abs(plane * scales.columns)[size + 1 :].sum() >= -CLEARLY * tol)
