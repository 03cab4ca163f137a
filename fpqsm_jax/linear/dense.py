"""Small programs: the whole matrix, and a Cholesky factorisation of the normal equations."""

from collections.abc import Callable

from .._core import matrix as matrices
from .._core.arrays import Array
from .._core.factorising import factorise
from .._core.patterns import join, library
from ..program.cones import Weights
from ..program.matrix import Hessian, Matrix
from .base import BackEnd, Damping, Solve


class Whole(Matrix):
    entries: Array

    def __init__(self, matrix: Matrix, entries: Array) -> None:
        self.__dict__.update(matrix.__dict__, entries=entries)

    def times(self, z: Array) -> Array:
        return (self.entries * z).sum(1)  # a sum fuses, and a library call would cost more than it does

    def pull(self, rows: Array) -> Array:
        return (self.entries * rows[:, None]).sum(0)

    def entrywise(self, function: Callable[[Array], Array]) -> Matrix:
        return Whole(self, function(self.entries))


def semidefinite_gram(rows: Array, basis: Array) -> Array:
    """AᵀDA for one cone, whose `rows` have the shape (side, side, variables)."""
    side = len(basis)
    turned = (basis @ (basis @ rows.reshape(side, -1)).reshape(rows.shape)).reshape(side**2, -1)
    return matrices.cross(turned, turned)


def factorised(normal: Array, hessian: Hessian, damping: Damping) -> Callable[[Array], Array]:
    xp = library(normal)
    ridge = damping.ridge[: len(normal)] + damping.relative * xp.abs(xp.diagonal(normal))
    return factorise(hessian.added_to(normal, ridge))


class Dense(BackEnd):
    name = "dense normal equations"

    def adopt(self, matrix: Matrix) -> Matrix:
        return Whole(matrix, matrix.to_dense())

    def factorise(self, matrix: Matrix, weights: Weights, hessian: Hessian, damping: Damping) -> Solve:
        assert isinstance(matrix, Whole)
        _, quadratic, semidefinite = self.cones.split(matrix.entries)
        count = self.cones.size - sum(side**2 for side in self.cones.semidefinite)
        spiked = [(spike[..., None] * part).sum(0) for spike, part in zip(weights.spikes, quadratic)]
        ones = [library(part).ones(len(part), part.dtype) for part in spiked]
        normal = matrices.gram(
            join([matrix.entries[:count], *spiked]), join([weights.diagonal[:count], *ones])
        )
        for rows, basis in zip(semidefinite, weights.bases):
            normal = normal + semidefinite_gram(rows, basis)
        return self.condensed(matrix, weights, factorised(normal, hessian, damping))
