"""One predictor-corrector step."""

from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array, epsilon, magnitude
from ..._core.control import repeat_while
from ..._core.patterns import join, library
from ...program.cones import Scaling, gather
from ...program.program import Program
from .frame import Frame, Residuals
from .level import LevelSystem
from .state import Iterate, Progress, Work
from .system import ROUNDING, Direction, System

_TO_BOUNDARY = 0.99  # of the longest step
_NEAREST = 0.9999  # the same after a full predictor, with no curved cone to stay centred in
_MOST_CENTRING = 0.5  # the complementarity is the line search's slack, and steps could cycle if it never fell
_REFINED = 1e-2  # the error left in a step, beside the residuals that it is to remove
_ITERATED = 1e-5  # the squared error of an iterative solve, beside the complementarity
_NOISE_FROM = 100.0
_ARMIJO = 0.9  # of the curvature along a step, by which the Lagrangian may exceed its tangent
_SHORTEST = 2.0**-40


def step(
    work: Work, progress: Progress, frame: Frame, least_gap: Array, is_open: Array
) -> tuple[Iterate, Array]:
    """The next iterate, and the step's length, which is NaN if the system could not be solved.

    `least_gap` is the complementarity below which there is no use in aiming. A lane of a batch that is
    not `is_open` makes no other wait for it.
    """
    program, now = work.program, progress.iterate
    xp, linear, r = program.xp, program.cones.linear, frame.residuals
    scaling = Scaling(program.cones, now.slack, now.dual)
    slack, dual = (xp.where(frame.inequality, part[:linear], 1) for part in (now.slack, now.dual))
    products, embedded = (now.slack * now.dual).sum(), frame.embedded
    degree = frame.inequality.sum().astype(slack.dtype) + program.cones.degree
    mu = xp.where(embedded, (products + now.tau * now.kappa) / (degree + 1), products / degree)
    equations = System if program.level is None else LevelSystem
    system = equations(work, progress, frame, scaling, _ITERATED * products)

    def completed(
        step: Direction, rows: Array, aim: Array, aim_kappa: Array, share: Array | float
    ) -> Iterate:
        """A linear slack follows its multiplier, to keep a tiny one's digits; a cone's follows its rows."""
        own = xp.where(frame.inequality, aim[:linear] - system.compliance * step.dual[:linear], 0)
        kappa = xp.where(embedded, (aim_kappa - now.kappa * step.tau) / now.tau, 0)
        change = join([xp.where(program.parts.soft, 0, step.dual[:linear]), step.dual[linear:]])
        return Iterate(step.z, join([own, (rows + share * r.primal)[linear:]]), change, step.tau, kappa)

    def rate(change: Iterate) -> Array:
        """One over the longest step that stays in the cones."""
        falls = xp.maximum(
            -change.slack[:linear] / slack, xp.where(frame.inequality, -change.dual[:linear] / dual, 0)
        )
        rates = [
            falls.max(),
            -change.tau / now.tau,
            -change.kappa / now.kappa,
            *scaling.rates(change.slack, change.dual),
        ]
        return xp.max(xp.asarray(rates))

    def rhs(aim: Array, aim_kappa: Array, share: Array | float) -> Residuals:
        return Residuals(-share * r.dual, aim - share * r.primal, aim_kappa / now.tau - share * r.gap)

    affine = (-now.slack, -now.tau * now.kappa, 1)
    predictor = system.solve(rhs(*affine))
    predicted = completed(
        predictor, system.along_rows(predictor) if program.cones.degree else predictor.dual, *affine
    )
    reach = 1 / xp.maximum(rate(predicted), 1)
    sigma = centring = (1 - reach) ** 3
    if (
        program.is_smooth or program.moving
    ):  # or the iterates would reach the boundary while the tangents are still far off
        sigma = xp.maximum(centring, xp.minimum(least_gap / products, _MOST_CENTRING))

    seconds = predicted.slack, predicted.dual
    own = xp.where(frame.inequality, (sigma * mu - (seconds[0] * seconds[1])[:linear]) / dual - slack, 0)
    aim = gather([own, *scaling.centring(sigma * mu, *seconds)])
    aim_kappa = sigma * mu - now.tau * now.kappa - predicted.tau * predicted.kappa
    combined = (aim, aim_kappa, xp.where(embedded, 1 - centring, 1))
    residual = system.size(r)
    # Rounding in the factors is of no account until the residuals are small.
    checked = ~(residual > epsilon(mu) ** 0.25) | (progress.convexity > 0) | work.back_end.is_inexact
    direction, rows, error = system.refined(
        rhs(*combined), _REFINED * xp.maximum(residual, mu / frame.cost), checked & is_open
    )
    change = completed(direction, rows, *combined)
    share = xp.clip(1 - (1 - reach) / 10, _TO_BOUNDARY, _TO_BOUNDARY if program.cones.degree else _NEAREST)
    length = share / xp.maximum(rate(change), share)
    moved = lambda length: Iterate(*(old + length * new for old, new in zip(now, change)))
    if program.is_smooth:
        length = _backtracked(
            program, system, now, change, moved, length, progress.question, products, is_open
        )
    # A step that would raise the residuals far above both their size and the complementarity is all rounding.
    is_noise = error > _NOISE_FROM * xp.maximum(residual, xp.maximum(mu / frame.cost, epsilon(mu) ** 0.75))
    return system.finished(moved(length)), xp.where(is_noise, np.nan, length)


def _backtracked(
    program: Program,
    system: System,
    now: Iterate,
    change: Iterate,
    moved: Callable[[Array], Iterate],
    length: Array,
    question: Array,
    products: Array,
    is_open: Array,
) -> Array:
    """Armijo's rule on the Lagrangian, with the complementarity as its slack."""
    xp, local, linear = library(now.z), system.frame.local, program.cones.linear
    dz = (change.z - system.centre * change.tau) / now.tau
    curvature = (dz * (local.hessian.times(dz) + system.added * dz)).sum()
    if program.parts.soft.any():
        curvature = curvature + (local.stiffness * local.matrix.times(dz)[:linear] ** 2).sum()
    noise = (
        ROUNDING * epsilon(dz) * (magnitude(local.value) + magnitude(local.gradient * system.centre).sum())
    )

    def is_too_long(length: Array) -> Array:
        trial = moved(length)
        dual = xp.maximum(now.dual / now.tau, trial.dual / trial.tau)
        excess = program.remainder(
            local, system.centre, trial.z / trial.tau, trial.slack / trial.tau, dual, question
        )
        return ~(excess <= length * (_ARMIJO * xp.maximum(curvature, 0) + products / now.tau**2) + noise) & (
            length > _SHORTEST
        )

    length = repeat_while(lambda length: is_open & is_too_long(length), lambda length: length / 2, length)
    return xp.where(length <= _SHORTEST, 0, length)
