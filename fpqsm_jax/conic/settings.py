"""Every constant of the interior-point loop, and what a caller asks of one run."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.arrays import Flag, Operand


@dataclass(frozen=True)
class Settings:
    """A name that ends in `_power` is an exponent of the precision's eps, so that it suits float32 too."""

    max_steps: int = 300

    # Termination
    safety: float = 0.5  # of the tolerance, so that a caller's own rounding does not undo a claim
    smallest_share: float = 1e-5  # of its typical size, that a variable counts as having in a row's terms
    zero_power: float = 0.75  # of its terms, below which a value is lost to rounding
    scale_zero_power: float = (
        1.5  # of the objective's typical size, below which a value without terms is zero
    )
    vanishing: float = 0.75  # as a power of tol: the entries of a ray that go to zero with τ or t
    divergence_power: float = -0.5  # not much farther out, the regularisation holds the iterates back

    # Giving up
    shortest_step: float = 1e-10  # below this nothing changes
    overshoot: float = 1e-6  # of the allowed gap; a smaller μ with residuals left shows that rounding rules
    least_mu_power: float = (
        2.5  # beside the objective's size; products of smaller numbers underflow in float32
    )
    patience: int = 25  # steps in which neither μ nor the residuals halve; a sound run takes under ten

    # The step
    step_fraction: float = 0.99  # of the way to the boundary
    final_step_fraction: float = 0.9999  # after a full predictor, with no curved cone to stay centred in
    centring_fraction: float = 0.65  # of a blocked step to the central path, as several may come in a row
    step_margin: float = 0.1  # of what the predictor fell short by, that is left to the boundary
    jammed_step: float = 0.1  # a shorter one shows that a nonsymmetric cone has lost the central path
    most_centring: float = 0.5  # that a caller's floor on μ can ask for; steps could cycle if μ never fell

    # The KKT system. With the back end's regularisation of the rows, the ridge stands in for a presolve:
    # dependent rows and free variables leave the system regular.
    ridge_power: float = 0.75  # beside a variable's own size
    rounding: float = 8  # times eps: what storing a number and adding up a row may cost
    damping: float = 2  # times eps, of the diagonal; much more would swamp what refinement has to recover
    refine_from_power: float = (
        0.25  # rounding in the factors is of no account until the residuals are this small
    )
    refine_to: float = 1e-2  # the error left in a step, beside the residuals that it is to remove
    max_refinements: int = 8
    iterative_accuracy: float = 1e-5  # the squared error of an iterative solve, beside the complementarity
    noise: float = 100  # times the residuals and μ: a step with a larger error is all rounding

    # After a failed step, more is added to the diagonal, as in Wächter and Biegler (2006).
    first_boost_power: float = 0.625  # for a convex program, whose steps fail only by rounding
    most_boost_power: float = 0.25
    relative_boost: float = 1e-3  # of the boost, as a share of the system's own diagonal
    first_convexification: float = 1e-4  # for a Hessian that may be indefinite
    most_convexification: float = 1e20
    boost_raised: float = 30
    boost_lowered: float = 1 / 3

    # The start
    push: float = 1e-2  # from a bound, as a share of the variable's size; Wächter and Biegler's choice
    beside_logarithms: float = 0.1  # of μ, for the other rows: weighted logarithms are a barrier already
    warm_margin: float = 1e-2  # the cold start's share in a warm one, as in Skajaa, Andersen and Ye (2013)


class Tolerance(NamedTuple):
    """Rows must hold to `relative` of their terms, and the gap be at most `relative`·|value + `offset`|."""

    relative: Operand = 1e-8
    offset: Operand = 0.0
    enough: Operand = 0.0  # a gap that will do whatever the value
    bias: Operand = 0.0  # counts as part of the gap: the caller's own error in forming the program
    cutoff: Operand = np.inf  # a dual bound above this ends the run
    stops_far: Flag = True  # whether iterates that diverge end the run, though they are not yet a ray


class Outcome(enum.IntEnum):
    RUNNING = -1
    OPTIMAL = 0
    PRIMAL_INFEASIBLE = 1
    DUAL_INFEASIBLE = 2  # the iterate is a ray, or has diverged along one
    CUT_OFF = 3
    STALLED = 4
    UNDEFINED = 5  # the data is not finite
