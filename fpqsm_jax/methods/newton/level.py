"""What the tangent of a worst ratio's rows γ·bᵢ − aᵢ misses.

The products γ·bᵢ have an indefinite Hessian, which the factorisation leaves out. A change of γ is allowed
for in the corrector, as Mehrotra (1992) does for the complementarity, and a change of b after the step.
"""

from ..._core.arrays import Array
from ...program.bends import Level
from ...program.matrix import Matrix, placed
from ...program.program import Program, Question
from .frame import Residuals
from .state import Iterate, Progress


def _level(program: Program) -> Level | None:
    return next((bend for bend in program.moving if isinstance(bend, Level)), None)


def with_drift(
    program: Program, matrix: Matrix, progress: Progress, predicted: Iterate, reach: Array, rhs: Residuals
) -> Residuals:
    """The corrector's right-hand side. Without this the multipliers would lag a step behind."""
    if (level := _level(program)) is None:
        return rhs
    now, size, moves = progress.iterate, program.cones.size, progress.question == Question.OPTIMUM
    slope = lambda old, new: program.xp.where(moves, new - old * predicted.tau / now.tau, 0) / now.tau
    rise = slope(now.z[level.level], predicted.z[level.level])
    widening = slope(now.slack[level.domain], predicted.slack[level.domain])
    prices = (now.dual + reach * predicted.dual)[level.rows]
    pulled = matrix.pull(placed(level.domain, rise * prices, size))
    rows = placed(level.rows, reach * now.tau * rise * widening, size)
    gap = ((now.dual * rows).sum() - (now.z * pulled).sum()) / now.tau  # keeps the embedding skew-symmetric
    return Residuals(rhs.dual + pulled, rhs.primal - rows, rhs.gap + gap)


def repriced(program: Program, progress: Progress, moved: Iterate) -> Iterate:
    """With the multipliers scaled so that Σλᵢbᵢ is what the step took it to be.

    No other condition depends on their scale. Where x is not unique b never settles, and nor would that sum.
    """
    if (level := _level(program)) is None:
        return moved
    total = lambda at: (moved.dual[level.rows] * at.slack[level.domain]).sum() / at.tau
    asked = progress.question == Question.OPTIMUM
    factor = program.xp.where(asked, total(progress.iterate) / total(moved), 1)
    return moved._replace(dual=factor * moved.dual, kappa=factor * moved.kappa)
