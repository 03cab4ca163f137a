"""One predictor-corrector step."""

import os
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, epsilon, select
from ..._core.control import repeat_while
from ..._core.lanes import when
from ..._core.patterns import join, library
from ...linear.base import BackEnd, Damping
from ...program.cones import Scaling, gather
from ...program.matrix import padded
from ...program.program import Local, Program
from ...program.scaling import Scales
from .state import Iterate

_TO_BOUNDARY = 0.99, 0.9999  # of the longest step; the more, the nearer the predictor came to a full one
_REGULARISATION = float(os.environ.get("REG", 0.7))  # as a power of eps: 1e-10 in float64
_RIDGE = float(os.environ.get("RIDGE", 0.75))
_ROUNDING = 8  # times eps, of the diagonal, added before a factorisation
_MOST_REFINEMENTS = int(os.environ.get("NREF", 8))
_REFINED = float(os.environ.get("REFD", 1e-3))  # of the residuals that the step is to remove
_NOISE_FROM = 100.0
_ARMIJO = 0.9  # of the curvature along a step, by which the Lagrangian may exceed its tangent
_SHORTEST = 2.0**-40


class Residuals(NamedTuple):
    dual: Array  # τ·∇f − Aᵀλ
    primal: Array  # A·z − b·τ − s
    gap: Array  # bᵀλ − ∇fᵀz − κ


class Frame(NamedTuple):
    """The program at the iterate, for the question in hand."""

    local: Local
    rhs: Array
    inequality: Array
    equality: Array
    cost: Array  # the size of the objective
    embedded: Array  # whether τ and κ move
    values: Array  # A·z
    pulled: Array  # Aᵀλ
    residuals: Residuals


class Moved(NamedTuple):
    iterate: Iterate
    length: Array  # NaN if the system was not positive definite


class _Direction(NamedTuple):
    z: Array
    dual: Array
    tau: Array


class _System:
    """The Newton equations, with the steps of the slacks and of κ eliminated."""

    def __init__(
        self,
        program: Program,
        back_end: BackEnd,
        found: Scales,
        now: Iterate,
        frame: Frame,
        scaling: Scaling,
        convexity: Array,
        accuracy: Array,
    ) -> None:
        self.xp, self.frame, self.found, self.linear = program.xp, frame, found, program.cones.linear
        xp, local, eps, linear = self.xp, frame.local, epsilon(now.z), self.linear
        slack, dual = now.slack[:linear], xp.where(frame.inequality, now.dual[:linear], 1)
        is_soft = program.parts.soft & (local.stiffness > 0)
        self.used = frame.inequality | frame.equality | is_soft
        self.compliance = xp.where(is_soft, 1 / xp.where(is_soft, local.stiffness, 1), slack / dual)
        # Without black boxes the program is convex, so a failed step is due to rounding.
        rounding, natural = 0 if program.boxes else convexity, frame.cost / found.columns**2
        give = (eps**_REGULARISATION + rounding) * found.rows[:linear] ** 2 / frame.cost
        weights = scaling.weights(xp.where(self.used, 1 / xp.where(self.used, self.compliance + give, 1), 0))
        self.added = (convexity - rounding) * natural
        damping = Damping(
            (eps**_RIDGE + rounding) * natural + self.added, _ROUNDING * eps + rounding / 1000, accuracy
        )
        self.base = back_end.factorise(local.matrix, weights, local.hessian, damping)
        self.centre, self.bent = now.z / now.tau, local.hessian.times(now.z / now.tau)
        self.along_tau = (self.centre * self.bent).sum() + now.kappa / now.tau
        self.has_cones = bool(program.cones.degree)
        self.embeds = frame.embedded is not np.False_
        if self.embeds:
            self.unit = self.base(self.bent - local.gradient, frame.rhs)
            self.pivot = self._gap_row(*self.unit) + self.along_tau

    def _gap_row(self, dz: Array, dual: Array) -> Array:
        return (self.frame.rhs * dual).sum() - ((self.frame.local.gradient + self.bent) * dz).sum()

    def solve(self, rhs: Residuals) -> _Direction:
        dz, dual = self.base(rhs.dual, rhs.primal)
        if not self.embeds:
            return _Direction(dz, dual, 0 * rhs.gap)
        tau = self.xp.where(self.frame.embedded, (rhs.gap - self._gap_row(dz, dual)) / self.pivot, 0)
        return _Direction(dz + tau * self.unit[0], dual + tau * self.unit[1], tau)

    def along_rows(self, step: _Direction) -> Array:
        return self.frame.local.matrix.times(step.z) - self.frame.rhs * step.tau

    def _error(self, rhs: Residuals, step: _Direction, rows: Array) -> tuple[Residuals, Array]:
        local, linear = self.frame.local, self.linear
        first = (
            local.hessian.times(step.z)
            + self.added * step.z
            - local.matrix.pull(step.dual)
            + (local.gradient - self.bent) * step.tau
        )
        second = self.xp.where(
            self.used, (rhs.primal - rows)[:linear] - self.compliance * step.dual[:linear], 0
        )
        third = self.xp.where(
            self.frame.embedded, rhs.gap - self._gap_row(step.z, step.dual) - self.along_tau * step.tau, 0
        )
        error = Residuals(rhs.dual - first, padded(second, len(rows)), third)
        return error, self.size(error)

    def size(self, residuals: Residuals) -> Array:
        xp, found = self.xp, self.found
        rows = xp.abs(residuals.primal) / xp.where(found.rows > 0, found.rows, 1)
        return xp.maximum(rows.max(), xp.max(xp.abs(residuals.dual) * found.columns) / self.frame.cost)

    def refined(self, rhs: Residuals, enough: Array, checked: Array) -> tuple[_Direction, Array, Array]:
        """The step, its `along_rows` and its error, refined for as long as that halves the error."""
        xp = self.xp

        def refine(carry: tuple) -> tuple:
            step, rows, size, error, count, going = carry
            trial = _Direction(*(old + change for old, change in zip(step, self.solve(error))))
            new_rows = self.along_rows(trial) if self.has_cones else rows
            measure = lambda: self._error(rhs, trial, new_rows if self.has_cones else self.along_rows(trial))
            new_error, new_size = when(checked, measure, (error, 0 * enough))
            is_better = going & ((new_size < size) | (count == 0))
            kept = select(is_better, (trial, new_rows, new_size), (step, rows, size))
            return *kept, new_error, count + 1, going & (new_size > enough) & (new_size < size / 2)

        zero = _Direction(*(xp.zeros_like(part) for part in rhs))
        start = zero, zero.dual, xp.asarray(np.inf, rhs.dual.dtype), rhs, xp.int32(0), xp.asarray(True)
        return repeat_while(
            lambda carry: carry[5] & (carry[4] <= _MOST_REFINEMENTS), refine, start, together=True
        )[:3]


def step(
    program: Program,
    back_end: BackEnd,
    found: Scales,
    now: Iterate,
    frame: Frame,
    question: Array,
    convexity: Array,
    least_gap: Array,
) -> Moved:
    """`least_gap` is the complementarity below which there is no use in aiming."""
    xp, linear, r = program.xp, program.cones.linear, frame.residuals
    scaling = Scaling(program.cones, now.slack, now.dual)
    slack, dual = (xp.where(frame.inequality, part[:linear], 1) for part in (now.slack, now.dual))
    products, embedded = (now.slack * now.dual).sum(), frame.embedded
    degree = frame.inequality.sum().astype(slack.dtype) + program.cones.degree
    mu = xp.where(embedded, (products + now.tau * now.kappa) / (degree + 1), products / degree)
    system = _System(program, back_end, found, now, frame, scaling, convexity, _REFINED * products)

    def completed(step: _Direction, rows: Array, aim: Array, aim_kappa: Array, share: Array) -> Iterate:
        """A linear slack follows its multiplier, which keeps a tiny one's digits; a cone's follows its rows."""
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

    def rhs(aim: Array, aim_kappa: Array, share: Array) -> Residuals:
        return Residuals(-share * r.dual, aim - share * r.primal, aim_kappa / now.tau - share * r.gap)

    affine = (-now.slack, -now.tau * now.kappa, 1)
    predictor = system.solve(rhs(*affine))
    predicted = completed(
        predictor, system.along_rows(predictor) if program.cones.degree else predictor.dual, *affine
    )
    reach = 1 / xp.maximum(rate(predicted), 1)
    sigma = centring = (1 - reach) ** 3
    if program.is_smooth:  # or the iterates would reach the boundary while the tangents are still far off
        sigma = xp.clip(least_gap / products, centring, 1)

    seconds = predicted.slack, predicted.dual
    own = xp.where(frame.inequality, (sigma * mu - (seconds[0] * seconds[1])[:linear]) / dual - slack, 0)
    aim = gather([own, *scaling.centring(sigma * mu, *seconds)])
    aim_kappa = sigma * mu - now.tau * now.kappa - predicted.tau * predicted.kappa
    combined = (aim, aim_kappa, xp.where(embedded, 1 - centring, 1))
    residual = system.size(r)
    # Rounding in the factors is of no account until the residuals are small.
    checked = ~(residual > epsilon(mu) ** 0.25) | (convexity > 0) | back_end.is_inexact
    *direction, error = system.refined(rhs(*combined), _REFINED * residual, checked)
    change = completed(*direction, *combined)
    share = xp.clip(1 - (1 - reach) / 10, *_TO_BOUNDARY)
    length = share / xp.maximum(rate(change), share)
    moved = lambda length: Iterate(*(old + length * new for old, new in zip(now, change)))
    if program.is_smooth:
        length = _backtracked(program, system, now, change, moved, length, question, products)
    if os.environ.get("DBG"):
        print(
            f"q{int(question)} mu {mu:.1e} tau {now.tau:.1e} kap {now.kappa / frame.cost:.1e} res {system.size(r._replace(dual=0 * r.dual)):.1e} {system.size(r._replace(primal=0 * r.primal)):.1e} val {frame.local.value:.10g} sig {sigma:.1e} len {length:.2e} zmax {abs(now.z / found.columns).max():.1e} t {now.z[program.size] / found.columns[program.size]:.1e} lmax {abs(now.dual * found.rows).max() / frame.cost:.1e} cvx {convexity:.0e}"
        )
    # A step that would raise the residuals far above both their size and the complementarity is all rounding.
    is_noise = error > _NOISE_FROM * xp.maximum(residual, xp.maximum(mu / frame.cost, epsilon(mu) ** 0.75))
    return Moved(moved(length), xp.where(is_noise, np.nan, length))


def _backtracked(
    program: Program,
    system: _System,
    now: Iterate,
    change: Iterate,
    moved: object,
    length: Array,
    question: Array,
    products: Array,
) -> Array:
    """Armijo's rule on the Lagrangian, with the complementarity as its slack."""
    xp, local, linear = library(now.z), system.frame.local, program.cones.linear
    dz = (change.z - system.centre * change.tau) / now.tau
    curvature = (dz * (local.hessian.times(dz) + system.added * dz)).sum()
    if program.parts.soft.any():
        curvature = curvature + (local.stiffness * local.matrix.times(dz)[:linear] ** 2).sum()
    noise = _ROUNDING * epsilon(dz) * (abs(local.value) + abs(local.gradient * system.centre).sum())

    def is_too_long(length: Array) -> Array:
        trial = moved(length)  # type: ignore[operator]
        dual = xp.maximum(now.dual / now.tau, trial.dual / trial.tau)
        excess = program.remainder(
            local, system.centre, trial.z / trial.tau, trial.slack / trial.tau, dual, question
        )
        return ~(excess <= length * (_ARMIJO * xp.maximum(curvature, 0) + products / now.tau**2) + noise) & (
            length > _SHORTEST
        )

    length = repeat_while(is_too_long, lambda length: length / 2, length)
    return xp.where(length <= _SHORTEST, 0, length)
