"""Where the iterates start."""

import numpy as np

from ..._core.arrays import Array, Operand, select
from ..._core.patterns import join
from ...program.matrix import padded
from ...program.program import Local, Program, Question
from ...program.scaling import Scales, scales
from .state import Answer, Iterate, Setup

_PUSH = 1e-2  # from a bound, as a share of the variable's size; Wächter and Biegler's (2006) choice
WARM_MARGIN = 1e-2  # the cold start's share in a warm one, as in Skajaa, Andersen and Ye (2013)


def inside(program: Program, x: Array, sizes: Array, push: Array | float = _PUSH) -> Array:
    xp, lower, upper = program.xp, program.reading.lower, program.reading.upper
    room = push * xp.minimum(sizes, xp.maximum(upper - lower, 0))
    return xp.clip(x, lower + room, upper - room)


def x_sizes(program: Program, found: Scales) -> Array:
    return found.columns[: program.size] / found.columns[program.size]


def set_up(program: Program, x: Array) -> Setup:
    """A program that was read has one optimal value, and x0 has no say in how that is found."""
    xp = program.xp
    if not program.boxes:
        found = scales(program, xp.ones_like(x))
        sizes = x_sizes(program, found)
        return Setup(found, inside(program, sizes, sizes, 0.5 if program.is_logarithmic else _PUSH))
    largest = xp.max(xp.abs(x))
    found = scales(program, inside(program, x, xp.where(largest > 0, largest, 1)))
    origin = inside(program, x, x_sizes(program, found))
    return Setup(scales(program, origin), origin)  # the functions' slopes there may be of quite another size


def _row_sizes(program: Program, found: Scales) -> Array:
    return program.xp.where(found.rows > 0, found.rows, 1)


def kinds(program: Program, found: Scales, question: Operand) -> tuple[Array, Array]:
    """The inequalities and the equalities among the linear rows. A row of zeros is neither."""
    filled = found.rows[: program.cones.linear] > 0
    inequality, equality = program.kinds(question)
    return inequality & filled, equality & filled


def cost_size(program: Program, found: Scales, question: Operand) -> Array:
    is_share = (question == Question.NUMERATOR) & (program.is_turned or program.is_logarithmic)
    size = program.xp.where(is_share, 1, found.cost)
    return program.xp.where(question == Question.FEASIBILITY, found.columns[program.size], size)


def in_cone(program: Program, inequality: Array) -> Array:
    return join([inequality, np.ones(program.cones.size - program.cones.linear, bool)])


def cold(program: Program, setup: Setup, question: Operand) -> Iterate:
    """The centre of each cone, in the sizes of its rows."""
    xp, found = program.xp, setup.scales
    centre = xp.where(
        in_cone(program, kinds(program, found, question)[0]), program.cones.identity(program.dtype), 0
    )
    rows, cost, t = (
        _row_sizes(program, found),
        cost_size(program, found, question),
        found.columns[program.size],
    )
    x = setup.origin if program.needs_inside else xp.zeros_like(setup.origin)
    z = padded(join([x * t, t[None]]), program.width)
    return Iterate(z, centre * rows, centre * cost / rows, xp.ones_like(t), cost)


def warm(program: Program, setup: Setup, earlier: Answer, usable: Array) -> Iterate:
    xp, question = program.xp, np.int32(Question.OPTIMUM)
    start, (inequality, equality) = cold(program, setup, question), kinds(program, setup.scales, question)
    z, slack, dual = (WARM_MARGIN * new + (1 - WARM_MARGIN) * old for new, old in zip(start[:3], earlier))
    if program.needs_inside:  # the bounds may have moved
        t = z[program.size]
        x = inside(program, z[: program.size] / t, x_sizes(program, setup.scales), WARM_MARGIN**2)
        z = join([x * t, z[program.size :]])
    live, linear = in_cone(program, inequality), program.cones.linear
    own = xp.where(inequality, xp.abs(dual[:linear]), xp.where(equality, dual[:linear], 0))
    blended = Iterate(
        z, xp.where(live, slack, 0), join([own, dual[linear:]]), start.tau, WARM_MARGIN * start.kappa
    )
    return select(usable, blended, start)


def fitted(
    program: Program, setup: Setup, now: Iterate, local: Local, inequality: Array, margin: Array
) -> Iterate:
    """With the slacks that the rows have at z. Those of the bounds are exact, so that x stays within them."""
    xp, linear = program.xp, program.cones.linear
    values, sizes = local.matrix.times(now.z), _row_sizes(program, setup.scales)[:linear]
    bottom = (values * local.rhs)[program.norm_row]
    if program.is_logarithmic:  # its rows are the same at any multiple of z, so the cost can be made 1
        factor = xp.where((bottom > 0) & (margin == 1), 1 / bottom, 1)
        now, values, sizes = now._replace(z=factor * now.z), factor * values, factor * sizes
    values = (values - local.rhs)[:linear]
    is_bound = np.zeros(linear, bool)
    is_bound[program.parts.t_row] = True
    for _, place in program.bounds:
        is_bound[program.parts.rows(place)] = True
    is_cold = margin == 1
    others = xp.where(is_cold, xp.maximum(xp.abs(values), xp.where(values > 0, _PUSH, 1) * sizes), np.nan)
    slack = xp.where(is_bound & (values > 0), values, others)
    slack = xp.where(inequality & xp.isfinite(slack), slack, now.slack[:linear])
    # Shared among the rows, the complementarity is of the size of the objective's terms.
    terms = xp.abs(local.gradient * now.z).sum()
    mu = xp.maximum(setup.scales.cost, xp.where(xp.isfinite(terms), terms, 0)) / inequality.sum()
    dual = xp.where(inequality, mu / xp.where(inequality, slack, 1), now.dual[:linear])
    centred = join([dual, now.dual[linear:] * mu / setup.scales.cost]), mu
    dual, kappa = select(is_cold, centred, (now.dual, now.kappa))
    return now._replace(slack=join([slack, now.slack[linear:]]), dual=dual, kappa=kappa)
