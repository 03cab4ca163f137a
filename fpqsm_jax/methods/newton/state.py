"""What the Newton method carries from step to step, and what all its steps share."""

from typing import NamedTuple

from ..._core.arrays import Array
from ..model import Model
from . import frame as frames
from .direction import Iterate


class Progress(NamedTuple):
    iterate: Iterate
    status: Array
    cause: Array
    gap: Array
    optimising: Array
    margin: Array  # 1 for a cold start
    scale: Array
    bending: Array
    stiffness: Array  # the Hessian's diagonal at the last step
    outlook: Array  # what the last predictor still hoped to gain
    damping: Array
    length: Array  # of the last step
    first: Array  # the objective's value and size when optimising began, and its denominator
    record: Array  # the best error and value so far
    last_value: Array
    idle: Array


class Work(NamedTuple):
    model: Model
    kind: frames.Kinds
    matrix_free: bool
