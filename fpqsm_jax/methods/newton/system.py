"""The Newton equations of the embedding: regularised, factorised once, and refined."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, epsilon, select
from ..._core.control import repeat_while
from ..._core.lanes import when
from ...linear.base import Damping
from ...program.cones import Scaling
from ...program.matrix import padded
from .frame import Frame, Residuals
from .state import Iterate, Progress, Work

# As a power of eps, beside a variable's own size. With the back end's regularisation of the rows it stands in
# for a presolve: dependent rows and free variables leave the system regular.
_RIDGE = 0.75
ROUNDING = 8  # times eps, of the diagonal, added before a factorisation
_MOST_REFINEMENTS = 8


class Direction(NamedTuple):
    z: Array
    dual: Array
    tau: Array


class System:
    """The Newton equations, with the steps of the slacks and of κ eliminated."""

    def __init__(
        self, work: Work, progress: Progress, frame: Frame, scaling: Scaling, accuracy: Array
    ) -> None:
        program, back_end, found, now, convexity = (
            work.program,
            work.back_end,
            progress.setup.scales,
            progress.iterate,
            progress.convexity,
        )
        self.xp, self.frame, self.found, self.linear = program.xp, frame, found, program.cones.linear
        xp, local, eps, linear = self.xp, frame.local, epsilon(now.z), self.linear
        slack, dual = now.slack[:linear], xp.where(frame.inequality, now.dual[:linear], 1)
        is_soft = program.parts.soft & (local.stiffness > 0)
        self.used = frame.inequality | frame.equality | is_soft
        self.compliance = xp.where(is_soft, 1 / xp.where(is_soft, local.stiffness, 1), slack / dual)
        # The iterate shows how far the sizes were misjudged: a multiplier's worth, for each unit of z.
        worth = ((now.dual * found.rows / frame.cost) ** 2).mean() / ((now.z / found.columns) ** 2).mean()
        cost = frame.cost * (1 if program.boxes else xp.sqrt(xp.where(worth > 0, worth, 1)))
        # Without black boxes the program is convex, so a failed step is due to rounding.
        rounding, natural = 0 if program.boxes else convexity, cost / found.columns**2
        give = (eps**back_end.regularisation + rounding) * found.rows[:linear] ** 2 / cost
        weights = scaling.weights(xp.where(self.used, 1 / xp.where(self.used, self.compliance + give, 1), 0))
        self.added = (convexity - rounding) * natural
        damping = Damping(
            (eps**_RIDGE + rounding) * natural + self.added, ROUNDING * eps + rounding / 1000, accuracy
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

    def solve(self, rhs: Residuals) -> Direction:
        dz, dual = self.base(rhs.dual, rhs.primal)
        if not self.embeds:
            return Direction(dz, dual, 0 * rhs.gap)
        tau = self.xp.where(self.frame.embedded, (rhs.gap - self._gap_row(dz, dual)) / self.pivot, 0)
        return Direction(dz + tau * self.unit[0], dual + tau * self.unit[1], tau)

    def finished(self, moved: Iterate) -> Iterate:
        """The iterate that follows a step to `moved`."""
        return moved

    def along_rows(self, step: Direction) -> Array:
        return self.frame.local.matrix.times(step.z) - self.frame.rhs * step.tau

    def _error(self, rhs: Residuals, step: Direction, rows: Array) -> tuple[Residuals, Array]:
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

    def refined(self, rhs: Residuals, enough: Array, checked: Array) -> tuple[Direction, Array, Array]:
        """The step, its `along_rows` and its error, refined for as long as that halves the error."""
        xp = self.xp

        def refine(carry: tuple) -> tuple:
            step, rows, size, error, count, going = carry
            trial = Direction(*(old + change for old, change in zip(step, self.solve(error))))
            new_rows = self.along_rows(trial) if self.has_cones else rows
            measure = lambda: self._error(rhs, trial, new_rows if self.has_cones else self.along_rows(trial))
            new_error, new_size = when(checked, measure, (error, 0 * enough))
            is_better = going & ((new_size < size) | (count == 0))
            kept = select(is_better, (trial, new_rows, new_size), (step, rows, size))
            return *kept, new_error, count + 1, going & (new_size > enough) & (new_size < size / 2)

        zero = Direction(*(xp.zeros_like(part) for part in rhs))
        start = zero, zero.dual, xp.asarray(np.inf, rhs.dual.dtype), rhs, xp.int32(0), xp.asarray(True)
        return repeat_while(
            lambda carry: carry[5] & (carry[4] <= _MOST_REFINEMENTS), refine, start, together=True
        )[:3]
