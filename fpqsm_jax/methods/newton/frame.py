"""The program at an iterate, and the residuals of the embedding there."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from ...program.program import Local, Program, Question
from . import start
from .state import Progress, Work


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
    embedded: Array | np.bool_  # whether τ and κ move
    values: Array  # A·z
    pulled: Array  # Aᵀλ
    residuals: Residuals


def least_factor(program: Program, now: Progress) -> Array:
    """One-hot: the Cobb-Douglas factor that is smallest, for its size, at the feasible point."""
    xp, size = program.xp, program.size
    shares = xp.where(
        program.curved.weights[:size] > 0, now.witness / now.setup.scales.columns[:size], np.inf
    )
    return (np.arange(size) == xp.argmin(shares)).astype(program.dtype)


def frame_at(work: Work, now: Progress) -> Frame:
    program, xp, found, iterate = work.program, work.program.xp, now.setup.scales, now.iterate
    z, slack, dual = (part / iterate.tau for part in iterate[:3])
    factor, dense = (
        least_factor(program, now) / found.columns[: program.size] if program.is_logarithmic else None,
        work.back_end.forms_hessian,
    )
    local = program.local(z, slack, dual, found.balances, now.question, work.matrix, dense, factor)
    if work.matrix is None:
        local = local._replace(matrix=work.back_end.adopt(local.matrix))
    inequality, equality = start.kinds(program, found, now.question)
    is_test = now.question == Question.FEASIBILITY
    centre = program.cones.identity(program.dtype) * start.in_cone(program, inequality)
    rhs = xp.where(now.question == Question.NUMERATOR, found.columns[program.size], 1) * local.rhs
    rhs = xp.where(is_test, -centre * found.rows, rhs)
    values, pulled = local.matrix.times(iterate.z), local.pulled * iterate.tau
    counted = start.in_cone(program, inequality | equality | (local.stiffness > 0))
    residuals = Residuals(
        iterate.tau * local.gradient - pulled,
        xp.where(counted, values - rhs * iterate.tau - iterate.slack, 0),
        (rhs * iterate.dual).sum() - (local.gradient * iterate.z).sum() - iterate.kappa,
    )
    # The embedding rests on convexity, so a black box keeps τ at 1.
    embedded = is_test if program.boxes else np.True_
    cost = start.cost_size(program, found, now.question)
    return Frame(local, rhs, inequality, equality, cost, embedded, values, pulled, residuals)
