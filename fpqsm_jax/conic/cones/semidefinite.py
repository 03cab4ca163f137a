"""The cone of positive semidefinite matrices, in the scaling of Nesterov and Todd (1997)."""

import jax.numpy as jnp
import numpy as np

from ..._core.arrays import Array
from ..._core.factorising import cholesky, clipped_eigenvalues, eigh, inverse_factor
from ..._core.patterns import library
from .base import Cone, ConeScaling, smoothed


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class _NesterovTodd:
    """Rᵀ·λ·R = basis·s·basisᵀ = diag(point), where basis = R⁻¹."""

    spikes: tuple[Array, ...] = ()

    def __init__(self, slack: Array, dual: Array) -> None:
        xp, self._slack, lower = library(slack), slack, cholesky(slack)
        squares, vectors = eigh(xp.nan_to_num(symmetric(lower.T @ dual @ lower)))
        self._point = xp.sqrt(squares)
        self._forward = lower @ vectors / xp.sqrt(self._point)
        self._basis = self._forward.T @ dual / self._point[:, None]
        self.diagonal: Array = np.zeros(slack.shape, slack.dtype)
        self.bases: tuple[Array, ...] = (self._basis,)

    def _scaled(self, slack: Array, dual: Array) -> tuple[Array, Array]:
        return self._basis @ slack @ self._basis.T, self._forward.T @ dual @ self._forward

    def rate(self, slack: Array, dual: Array) -> Array:
        xp = library(slack)
        sizes = xp.sqrt(self._point * self._point[:, None])
        return xp.maximum(*(-eigh(xp.nan_to_num(u / sizes))[0][0] for u in self._scaled(slack, dual)))

    def corrector(self, target: Array, slack: Array, dual: Array) -> Array:
        u, v = self._scaled(slack, dual)
        aim = target * np.eye(len(u), dtype=u.dtype) - symmetric(u @ v)
        quotient = 2 * aim / (self._point + self._point[:, None])
        return symmetric(self._forward @ quotient @ self._forward.T) - self._slack


class Semidefinite(Cone):
    """One symmetric matrix of `shape`, stored whole."""

    @property
    def degree(self) -> int:
        return self.shape[0]

    def sizes(self, squares: Array) -> Array:
        return library(squares).broadcast_to(squares.max(), self.shape)

    def unit(self, sizes: Array) -> tuple[Array, Array]:
        identity = np.eye(self.shape[0], dtype=sizes.dtype)
        return identity * sizes, identity / sizes

    def scaling(self, slack: Array, dual: Array) -> ConeScaling:
        return _NesterovTodd(slack, dual)

    def central_dual(self, slack: Array) -> Array:
        inverse = inverse_factor(symmetric(slack))
        return inverse.T @ inverse

    def projection(self, v: Array, units: Array, near: Array) -> Array:
        return clipped_eigenvalues(symmetric(v))

    def stiffness(self, v: Array, units: Array, near: Array, give: Array) -> ConeScaling:
        values, vectors = eigh(jnp.nan_to_num(symmetric(v)))
        part = lambda signed: (
            (vectors * smoothed(signed, values[-1], jnp.abs(values).max(), give)) @ vectors.T
        )
        return self.scaling(part(-values) * units, part(values) / units)
