"""What the method carries from step to step."""

from typing import NamedTuple

from ..._core.arrays import Array
from ...linear.base import BackEnd
from ...program.matrix import Matrix
from ...program.program import Program
from ...program.scaling import Scales


class Iterate(NamedTuple):
    """A point of the embedding, or a step. Divided by τ it is a point of the program."""

    z: Array
    slack: Array
    dual: Array
    tau: Array
    kappa: Array


class Answer(NamedTuple):
    """The best point so far for the question that the user asked."""

    z: Array
    slack: Array
    dual: Array
    value: Array
    gap: Array
    negligible: Array  # a value and a gap below this are zero, to the precision of the numbers
    error: Array  # the largest of the measures of optimality, each over what is allowed


class Setup(NamedTuple):
    """What no step changes."""

    scales: Scales
    origin: Array  # an x strictly within the bounds


class Progress(NamedTuple):
    iterate: Iterate
    answer: Answer
    setup: Setup
    witness: Array  # a feasible x, once a question other than the user's has found one
    status: Array
    cause: Array
    question: Array
    finding: Array  # how the user's question ended, which the others put to the test
    margin: Array  # of the start from the boundary, until the slacks have been set; then 0
    convexity: Array  # added to the Hessian, as a share of its natural size


class Work(NamedTuple):
    program: Program
    back_end: BackEnd
    matrix: Matrix | None = None  # and its squares, if they are the same at every point
    squares: Matrix | None = None
