"""What a program minimises, as an objective describes itself to it."""

from typing import Any, NamedTuple

from .._core import matrix as matrices
from .._core.arrays import Array, divide
from .._core.patterns import library
from ..reading.expression import Expression
from ..reading.monotone import Jet
from .matrix import Hessian, padded


class Quadratic(NamedTuple):
    """½·zᵀPz, for a diagonal or dense P on the first variables."""

    matrix: Array

    def jet(self, z: Array) -> tuple[Array, Array, Hessian]:
        head = z[: self.matrix.shape[0]]
        is_diagonal = len(self.matrix.shape) == 1
        slope = self.matrix * head if is_diagonal else matrices.times(self.matrix, head)
        hessian = Hessian(diagonal=self.matrix) if is_diagonal else Hessian(dense=self.matrix)
        return (slope * head).sum() / 2, padded(slope, len(z)), hessian


class Logarithmic(NamedTuple):
    """offset − Σ weights·log z, on the first variables."""

    weights: Array
    offset: Array

    def jet(self, z: Array) -> tuple[Array, Array, Hessian]:
        xp = library(z, self.weights)
        head = xp.where((self.weights == 0) & (z[: len(self.weights)] <= 0), 1, z[: len(self.weights)])
        rates = divide(self.weights, head)
        value = self.offset - (self.weights * xp.log(head)).sum()
        return value, padded(-rates, len(z)), Hessian(diagonal=xp.maximum(rates / head, 0))


class Goal(NamedTuple):
    """Minimise the largest of tops / bottoms, plus `curved`. The user's objective is `outer` of that."""

    tops: Expression
    bottoms: Expression | None = None  # None for 1
    curved: Any = None
    outer: Jet | None = None
    is_turned: bool = False  # `bottoms` is the user's numerator, negated
    has_apex: bool = False  # the ratio may be 0/0 at a point other than the origin
