"""One predictor-corrector step of Mehrotra (1992)."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, Flag, Operand, epsilon
from .._core.patterns import join, library
from .cones import Scaling, flattened
from .embedding import Evaluation, Iterate, Residuals, Workspace, size_of
from .system import Direction, System


class Step(NamedTuple):
    change: Iterate
    length: Array  # NaN if the system could not be solved
    convexification: Array  # what was added to the Hessian's diagonal

    def from_(self, now: Iterate) -> Iterate:
        return Iterate(*(old + self.length * new for old, new in zip(now, self.change)))


class _Aim(NamedTuple):
    """A step has Δs + D⁻¹Δλ = `slack` and τ·Δκ + κ·Δτ = `kappa`, and removes a `share` of the residuals."""

    slack: Array
    kappa: Array
    share: Operand


def step(
    work: Workspace,
    now: Iterate,
    at: Evaluation,
    boost: Array,
    floor: Operand | None,
    is_open: Flag,
    centre: Array | None = None,
) -> Step:
    """`floor` is a complementarity below which there is no use in aiming. With a `centre`, the step is
    Newton's for the point of the central path at that μ.

    A lane of a batch that is not `is_open` makes no other wait for it.
    """
    program, settings, xp, r = work.program, work.settings, library(now.z), at.residuals
    cones, linear, eps = program.cones, program.cones.linear, epsilon(now.z)
    slack, dual = (xp.where(work.inequality, part[:linear], 1) for part in (now.slack, now.dual))
    degree = work.inequality.sum().astype(slack.dtype) + sum(cone.degree for cone in cones.curved)
    mu = (at.complementarity + now.tau * now.kappa) / (degree + work.embedded)
    weights = 0 if program.log_weights is None else program.log_weights

    scaling = Scaling(cones, now.slack, now.dual)
    system = System(work, now, at, scaling, boost)

    def linear_aim(product: Operand) -> Array:
        return xp.where(work.inequality, (product + weights) / dual - slack, 0)

    def rhs(aim: _Aim) -> Residuals:
        return Residuals(
            -aim.share * r.dual, aim.slack - aim.share * r.primal, aim.kappa / now.tau - aim.share * r.gap
        )

    def completed(found: Direction, rows: Array, aim: _Aim) -> Iterate:
        """A linear row's Δs comes from complementarity, to avoid cancellation; a cone's from A·Δz."""
        own = xp.where(work.inequality, aim.slack[:linear] - system.compliance * found.dual[:linear], 0)
        kappa = xp.where(work.embedded, (aim.kappa - now.kappa * found.tau) / now.tau, 0)
        return Iterate(
            found.z, join([own, (rows + aim.share * r.primal)[linear:]]), found.dual, found.tau, kappa
        )

    def rate(change: Iterate) -> Array:
        """One over the longest step that stays in the cones."""
        falls = xp.maximum(
            -change.slack[:linear] / slack, xp.where(work.inequality, -change.dual[:linear] / dual, 0)
        )
        pair = -change.tau / now.tau, xp.where(work.embedded, -change.kappa / now.kappa, 0)
        return xp.max(xp.asarray([falls.max(initial=0), *pair, *scaling.rates(change.slack, change.dual)]))

    def predicted() -> tuple[_Aim, Array]:
        """The combined step's aim, and how far the affine step could go."""
        aim = _Aim(join([linear_aim(0), -now.slack[linear:]]), -now.tau * now.kappa, 1)
        found = system.solve(rhs(aim))
        affine = completed(found, system.along_rows(found) if cones.curved else found.dual, aim)
        reach = 1 / xp.maximum(rate(affine), 1)
        sigma = centring = (1 - reach) ** 3
        if floor is not None:
            sigma = xp.maximum(centring, xp.minimum(floor / at.complementarity, settings.most_centring))
        target, second_order = sigma * mu, (affine.slack * affine.dual)[:linear]
        # After a short affine step, a full correction throws a logarithm or a nonsymmetric cone off centre.
        trusted, is_nonsymmetric = affine.slack, cones.nonsymmetric_rows
        if program.log_weights is not None:
            second_order = xp.where(weights > 0, reach, 1) * second_order
        if is_nonsymmetric.any():
            trusted = xp.where(is_nonsymmetric, reach, 1) * trusted
        return _Aim(
            flattened([linear_aim(target - second_order), *scaling.correctors(target, trusted, affine.dual)]),
            target - now.tau * now.kappa - affine.tau * affine.kappa,
            xp.where(work.embedded, 1 - centring, 1),
        ), reach

    if centre is None:
        aim, reach = predicted()
    else:
        reach, none = 0 * centre, 0 * now.slack
        aim = _Aim(flattened([linear_aim(centre), *scaling.correctors(centre, none, none)]), 0 * centre, 1)
    residual = size_of(work, r)
    checked = ~(residual > eps**settings.refine_from_power) | (boost > 0) | work.back_end.is_inexact
    residual = xp.maximum(residual, mu / work.scales.cost)
    found, rows, error = system.refined(rhs(aim), settings.refine_to * residual, checked & is_open)
    change = completed(found, rows, aim)

    # The farther the affine step could go, the nearer this one goes to the boundary.
    most = settings.step_fraction if cones.curved else settings.final_step_fraction
    fraction = xp.clip(1 - (1 - reach) * settings.step_margin, settings.step_fraction, most)
    blocking = rate(change)
    if centre is not None:
        fraction = xp.where(blocking > fraction, settings.centring_fraction, fraction)
    is_noise = error > settings.noise * xp.maximum(residual, eps**settings.zero_power)
    length = xp.where(is_noise, np.nan, fraction / xp.maximum(blocking, fraction))
    return Step(change, length, system.convexification)
