"""The optimality conditions of a problem: those of its program, taken at the point itself."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import conic
from .._core.arrays import Array, epsilon, select
from .._core.control import repeat_while
from .._core.layout import Layout
from ..conic import Iterate, Program, Workspace, conditions, start
from ..conic.conditions import Linear
from ..conic.kkt.choice import choose
from ..conic.step import step
from ..methods.newton import Optimum, Stage
from ..methods.newton.method import perspectives
from ..methods.newton.stages import SETTINGS, scales_of_task
from ..nonlinear import Linearisation
from ..problem import Problem
from ..reduce import diagnosis
from ..reduce.reduction import Reduction
from .least_norm import EXACT

_FACTORISED_UP_TO = 2000  # variables; a derivative needs more digits than iterating gives cheaply
_SHARPENINGS = 6  # each squares an error that starts below 1e-3, or moves a limit to its right side
_CENTRINGS = 30  # a few are usual, but a program with no interior has no central path to reach
_MOST_SHRINKING = 30.0  # of the sizes of x beside t's, or the reverse: either can be 0 at an optimum
_MOST_BOOST = 1e-2  # a step that fails with so much does not fail by rounding
# As powers of eps:
_CENTRED = 0.4  # of μ, the error that a step leaves in the products of slacks and multipliers
_LEAST_MU = 0.625  # of the objective's size; a slack nearer to its cone's boundary is lost to rounding


class _Search(NamedTuple):
    point: Array
    best: Array
    error: Array  # of the best
    boost: Array
    passes: Array


class _Centring(NamedTuple):
    now: Iterate
    sound: Iterate  # the last from which a step could be taken
    error: Array
    boost: Array
    passes: Array


def _resized(reduction: Reduction, optimum: Optimum) -> Optimum:
    """With sizes taken from the solution. The method's were guessed before it was known."""
    size, old = reduction.size, optimum.scales.columns
    seen = jnp.abs(optimum.z) / old
    x, t = seen[:size].max(), seen[size]
    least = jnp.maximum(jnp.minimum(x, t), jnp.maximum(x, t) / _MOST_SHRINKING)
    tangents = [box.tangent(optimum.z) for box in perspectives(reduction)]
    scales = reduction.scales_at(jnp.maximum(seen, least) * old, tangents, optimum.level)
    is_usable = (optimum.stage == Stage.OPTIMUM) & jnp.isfinite(scales.rows.sum() + scales.cost)
    return optimum._replace(scales=select(is_usable, scales, optimum.scales))


class Conditions:
    """With a `mu`, they are those of the central path. With `resizes`, the `scales` follow the solution."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        optimum: Optimum,
        mu: Array | None = None,
        resizes: Callable[[Reduction], bool] = lambda _: False,
    ) -> None:
        x = optimum.scales.columns[: layout.size]
        self.reduction = reduction = Reduction(problem._bind(layout, x), x)
        optimum = _resized(reduction, optimum) if resizes(reduction) else optimum
        self.scales = optimum.scales
        self._optimum, self._mu = optimum, mu
        self._boxes, self._task = perspectives(reduction), reduction.optimum
        if reduction.worst is not None:
            self._task = reduction.at_unit(optimum.z[layout.size])
        self._is_sure = not diagnosis.may_blame_numerator(reduction)
        if not self._is_sure:
            other = diagnosis.best_numerator(reduction, optimum.scales, x)
            self._task = select(optimum.stage == Stage.NUMERATOR, other, self._task)
        self._fixed = reduction.program(self._task) if reduction.is_fixed else None
        first = jax.lax.stop_gradient(self._program(optimum.z))
        self._scales = scales_of_task(self._task, first, optimum.scales)
        matrix_free = None if reduction.size > _FACTORISED_UP_TO else False
        self._back_end = lambda: choose(first, matrix_free, reduction.is_fixed, not self._boxes)

    def start(self) -> Array:
        return conditions.point_of(self.reduction.rows.cones, self._scales, self._optimum.answer)

    def _z(self, point: Array) -> Array:
        return point[: self.reduction.rows.width] * self._scales.columns

    def _program(self, z: Array) -> Program:
        if self._fixed is not None:
            return self._fixed
        tangents = [box.tangent(z) for box in self._boxes]
        level = self.reduction.level_at(z, tangents)
        if not self._is_sure:
            level = select(jnp.asarray(self._task.is_optimum), level, self._optimum.level)
        return self.reduction.program(self._task, tangents, level)

    def _at(self, point: Array) -> conditions.Conditions:
        return conditions.Conditions(
            self._program(self._z(point)), self._scales, self._optimum.slack, self._mu
        )

    def _minimised(self, point: Array) -> tuple[Array, Array]:
        """The Lagrangian as the user's value, in the minimised sign; and its slope in the program's."""
        own = self._at(point).lagrangian(point)
        usable = jnp.where(self._task.is_optimum, own, self._scales.cost)
        reported = self.reduction.objective(usable, self._z(point)[self.reduction.size])
        return select(jnp.asarray(self._task.is_optimum), reported, (own, jnp.ones_like(own)))

    def value(self, point: Array) -> Array:
        return self.reduction.problem._sign * self._minimised(point)[0]

    def complementarity(self, smoothing: float) -> Array:
        """The μ at which the duality gap is this share of the optimal value.

        It is held fixed. If it followed the value, training could gain by blurring x.
        """
        (value, rate), local = self._minimised(point := self.start()), self._at(point)
        gap = smoothing * jnp.abs(value) / jnp.where(rate > 0, rate, 1)
        least = epsilon(point) ** _LEAST_MU * self._scales.cost
        return jnp.maximum(gap / local.degree, least)

    def residual(self, point: Array) -> Array:
        return self._at(point).residual(point)

    def _workspace(self, program: Program, now: Iterate) -> Workspace:
        work = Workspace.of(program, self._scales, self._back_end(), SETTINGS, np.False_, reused=False)
        return Linearisation(self._boxes, work, self._task.cost, now).work if self._boxes else work

    def inverses(self, point: Array, boost: Array) -> tuple[Linear, Linear]:
        local, one = self._at(point), jnp.ones_like(point[0])
        hessian, back_end = local.program.P, self._back_end()
        if self._boxes:
            at = Iterate(self._z(point), point[:0], local.multipliers(point), one, 0 * one)
            hessian = self._workspace(local.program, at).curvature or hessian
        return local.inverses(point, back_end, hessian, boost)

    def solved(self, usable: Array) -> tuple[Array, Array]:
        """A root of the residual near the method's answer, and the boost with which it was factorised."""
        return self._sharpened(usable) if self._mu is None else self._centred(usable, self._mu)

    def _sharpened(self, usable: Array) -> tuple[Array, Array]:
        """By semismooth Newton steps. An interior point cannot tell which of two small sides binds."""

        def newton(last: _Search) -> _Search:
            residual = self.residual(last.point)
            moved, error = (
                last.point - self.inverses(last.point, last.boost)[0](residual),
                jnp.abs(residual).max(),
            )
            failed = ~jnp.isfinite(moved.sum())
            best, error = select(~failed & (error < last.error), (last.point, error), (last.best, last.error))
            return _Search(
                jnp.where(failed, last.point, moved),
                best,
                error,
                _raised(last.boost, failed),
                last.passes + 1,
            )

        first, zero = self.start(), jnp.zeros_like(self._scales.cost)
        enough = epsilon(first) ** EXACT * jnp.abs(first).max()
        going = lambda last: usable & (last.error > enough) & (last.passes < _SHARPENINGS)
        last = repeat_while(going, newton, _Search(first, first, zero + np.inf, zero, jnp.int32(0)))
        return last.best, last.boost

    def _centred(self, usable: Array, mu: Array) -> tuple[Array, Array]:
        """By the interior-point method's own steps, from a warm start whose products are near μ."""
        answer, zero = self._optimum.answer, jnp.zeros_like(mu)
        space = lambda now: self._workspace(self._program(now.z), now)
        work = space(Iterate(*answer[:3], 1 + zero, zero))
        first = start.warm(work, start.cold(work, answer.z), answer, jnp.minimum(mu / self._scales.cost, 1))
        first = first._replace(kappa=zero)

        def centre(last: _Centring) -> _Centring:
            now, local = last.now, space(last.now) if self._fixed is None else work
            taken = step(local, now, conic.evaluate(local, now), last.boost, None, usable, mu)
            failed = ~jnp.isfinite(taken.length + taken.change.z.sum())
            error = jnp.abs(taken.change.slack * taken.change.dual).max() / mu + 1 - taken.length
            now, sound, error = select(
                failed, (last.sound, last.sound, last.error), (taken.from_(now), now, error)
            )
            return _Centring(now, sound, error, _raised(last.boost, failed), last.passes + 1)

        is_off = lambda last: last.error > epsilon(mu) ** _CENTRED
        going = lambda last: usable & is_off(last) & (last.passes < _CENTRINGS) & (last.boost < _MOST_BOOST)
        last = repeat_while(going, centre, _Centring(first, first, zero + np.inf, zero, jnp.int32(0)))
        found = select(is_off(last), last.sound, last.now)
        return conditions.point_of(work.program.cones, self._scales, found, is_central=True), last.boost


def _raised(boost: Array, failed: Array) -> Array:
    first = epsilon(boost) ** SETTINGS.first_boost_power
    return jnp.where(failed, jnp.maximum(SETTINGS.boost_raised * boost, first), boost)
