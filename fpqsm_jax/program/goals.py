"""What a program minimises, as an objective describes itself to it."""

from typing import Any, NamedTuple

from .._core import matrix as matrices
from .._core.arrays import Array, divide
from .._core.patterns import library
from ..reading.expression import Expression
from ..reading.monotone import Jet
from .matrix import Hessian, padded

_TRUST = 10.0  # the factor by which a price may differ from the logarithm's slope, for the Hessian


class Quadratic(NamedTuple):
    """½·zᵀPz, for a diagonal or dense P on the first variables."""

    matrix: Array

    def jet(self, z: Array, forces: Array | None = None) -> tuple[Array, Array, Hessian]:
        head = z[: self.matrix.shape[0]]
        is_diagonal = len(self.matrix.shape) == 1
        slope = self.matrix * head if is_diagonal else matrices.times(self.matrix, head)
        hessian = Hessian(diagonal=self.matrix) if is_diagonal else Hessian(dense=self.matrix)
        return (slope * head).sum() / 2, padded(slope, len(z)), hessian


class Logarithmic(NamedTuple):
    """offset − Σ weights·log z, on the first variables."""

    weights: Array
    offset: Array

    def jet(self, z: Array, forces: Array | None = None) -> tuple[Array, Array, Hessian]:
        """Given the `forces` of the rows, the Hessian is the primal-dual one, of price·z = weight."""
        xp = library(z, self.weights)
        head = xp.where((self.weights == 0) & (z[: len(self.weights)] <= 0), 1, z[: len(self.weights)])
        rates = divide(self.weights, head)
        value = self.offset - (self.weights * xp.log(head)).sum()
        prices = rates if forces is None else xp.clip(-forces[: len(rates)], rates / _TRUST, rates * _TRUST)
        return value, padded(-rates, len(z)), Hessian(diagonal=xp.maximum(prices / head, 0))


class Goal(NamedTuple):
    """Minimise the largest of tops / bottoms, plus `curved`. The user's objective is `outer` of that."""

    tops: Expression
    bottoms: Expression | None = None  # None for 1
    curved: Any = None
    outer: Jet | None = None
    is_turned: bool = False  # `bottoms` is the user's numerator, negated
