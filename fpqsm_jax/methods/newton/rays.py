"""Iterates that run away, and the points along their ray that show a problem to be unbounded."""

import numpy as np

from ..._core.arrays import Array, divide, epsilon
from ..._core.lanes import when
from ...program.matrix import Matrix, padded
from ...program.program import Program
from ...program.scaling import Scales
from ...verdict.points import keeps_gaining
from ..tolerance import SMALLEST_SHARE, horizon
from . import start
from .frame import Frame
from .state import Iterate

SHARES = 1e-1, 1e-2, 1e-3  # of an ordinary point, in those along a ray


def _size(program: Program, found: Scales, z: Array) -> Array:
    return program.xp.max(program.xp.abs(z) / found.columns[: len(z)])


def direction(program: Program, found: Scales, z: Array, tol: Array) -> Array:
    """The large entries of z alone. The rest vanish with τ or t."""
    least = tol**0.75 * _size(program, found, z) * found.columns[: len(z)]
    return program.xp.where(program.xp.abs(z) > least, z, 0)


def is_conic(program: Program) -> bool:
    """Whether a ray of its rows is a proof. Tangents say nothing of a curve that is far from them."""
    return program.is_fixed and not program.is_logarithmic


def runs_away(program: Program, found: Scales, now: Iterate, frame: Frame, tol: Array) -> Array:
    far, gain = _size(program, found, now.z) / now.tau, -frame.local.value / frame.cost
    if is_conic(program):
        return (gain * tol > 1) & (gain > tol**0.5 * far)
    return far > epsilon(far) ** -0.5  # not much farther, the regularisation holds the iterates back


def to_horizon(program: Program, found: Scales, z: Array, tol: Array) -> tuple[Array, ...]:
    """Points beyond that of z. A curve may fall as slowly as a logarithm, so only the horizon tells."""
    own = z[: program.size + 1]
    reached = program.xp.minimum(_size(program, found, own) / (SHARES[-1] * horizon(z)), 1)
    ray = direction(program, found, own, tol)
    return tuple(program.x(ray + share * reached * own) for share in SHARES)


def is_unbounded(
    program: Program, found: Scales, now: Iterate, frame: Frame, squares: Matrix, tol: Array
) -> Array:
    xp, leaves = program.xp, runs_away(program, found, now, frame, tol)
    if not is_conic(program):
        floor = SMALLEST_SHARE * start.x_sizes(program, found)
        far = lambda: to_horizon(program, found, now.z / now.tau, tol)
        return when(leaves, lambda: keeps_gaining(program.problem, far(), floor, tol), np.False_)
    # The direction must satisfy each row, relative to that row's own terms.
    linear, ray = program.cones.linear, direction(program, found, now.z, tol)
    along, slack = frame.local.matrix.times(ray)[:linear], xp.sqrt(tol * squares.times(ray**2))[:linear]
    ends = (frame.inequality & (along < -slack)) | (frame.equality & (xp.abs(along) > slack))
    left = divide(xp.abs(frame.residuals.primal + frame.rhs * now.tau), found.rows)  # of A·z − s
    rows = xp.max(left * padded(~program.parts.soft, len(left)))
    return leaves & (rows * frame.cost <= tol * -frame.local.value * now.tau) & ~xp.any(ends)
