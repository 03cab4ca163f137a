"""Newton's equations for a worst ratio, whose rows γ·bᵢ − aᵢ are bilinear.

Their Hessian is indefinite, so it stays out of the factorisation. One half of it, the force of a change
in γ, is added by the formula of Sherman and Morrison (1950). The other half only scales the multipliers.
"""

from ..._core.arrays import Array
from ...program.cones import Scaling
from ...program.matrix import placed
from ...program.program import Question
from .frame import Frame, Residuals
from .state import Iterate, Progress, Work
from .system import Direction, System


class LevelSystem(System):
    def __init__(
        self, work: Work, progress: Progress, frame: Frame, scaling: Scaling, accuracy: Array
    ) -> None:
        super().__init__(work, progress, frame, scaling, accuracy)
        assert work.program.level is not None
        self.level, self.now = level, now = work.program.level, progress.iterate
        self.asked = progress.question == Question.OPTIMUM  # the other questions hold the rows still
        prices = self.xp.where(self.asked, now.dual[level.rows], 0)
        force = frame.local.matrix.pull(placed(level.domain, prices, len(now.dual)))
        # The last entry keeps the embedding skew-symmetric.
        self.force = Residuals(force, 0 * now.dual, -(self.centre * force).sum())
        response = super().solve(self.force)
        self.response = Direction(*(part / (1 - self._rise(response)) for part in response))

    def _rise(self, step: Direction) -> Array:
        return (step.z[self.level.level] - self.centre[self.level.level] * step.tau) / self.now.tau

    def solve(self, rhs: Residuals) -> Direction:
        step = super().solve(rhs)
        rise = self._rise(step)
        return Direction(*(own + rise * more for own, more in zip(step, self.response)))

    def _error(self, rhs: Residuals, step: Direction, rows: Array) -> tuple[Residuals, Array]:
        rise = self._rise(step)
        forced = Residuals(*(own + rise * more for own, more in zip(rhs, self.force)))
        return super()._error(forced, step, rows)

    def finished(self, moved: Iterate) -> Iterate:
        """With Σλᵢbᵢ as the step took it to be. Where x is not unique b never settles, and nor would that."""
        total = lambda at: (moved.dual[self.level.rows] * at.slack[self.level.domain]).sum() / at.tau
        factor = self.xp.where(self.asked, total(self.now) / total(moved), 1)
        return moved._replace(dual=factor * moved.dual, kappa=factor * moved.kappa)
