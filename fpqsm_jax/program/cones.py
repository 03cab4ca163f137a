"""Cones, and the Nesterov-Todd scaling in each.

The formulas are those of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
Rows come in this order: linear ones, second-order cones, semidefinite cones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.factorising import cholesky, eigh
from .._core.patterns import join, library


class Weights(NamedTuple):
    """A positive semidefinite map of the rows: diag(diagonal), plus spike·spikeᵀ within each second-order
    cone, and X ↦ Tᵀ(T·X·Tᵀ)T for the basis T of each semidefinite one.
    """

    diagonal: Array
    spikes: tuple[Array, ...]
    bases: tuple[Array, ...]


class Cones(NamedTuple):
    linear: int
    second_order: tuple[tuple[int, int], ...]  # (dimension, count); a cone is a column, with its head first
    semidefinite: tuple[int, ...]  # sides; a matrix is stored whole

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.linear,), *self.second_order, *((side, side) for side in self.semidefinite)]

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    @property
    def degree(self) -> int:
        """Of the cones that are not linear."""
        return sum(count for _, count in self.second_order) + sum(self.semidefinite)

    def split(self, rows: Array) -> tuple[Array, list[Array], list[Array]]:
        parts, start = [], 0
        for shape in self.shapes:
            size = shape[0] * (shape[1] if len(shape) > 1 else 1)
            parts.append(rows[start : start + size].reshape(shape + rows.shape[1:]))
            start += size
        return parts[0], parts[1 : 1 + len(self.second_order)], parts[1 + len(self.second_order) :]

    def identity(self, dtype: np.dtype) -> Array:
        heads = (np.eye(size, 1).repeat(count, 1) for size, count in self.second_order)
        return gather([np.ones(self.linear), *heads, *map(np.eye, self.semidefinite)]).astype(dtype)

    def shared(self, values: Array) -> Array:
        """The largest value of each cone, in all of its rows."""
        xp, (linear, quadratic, matrices) = library(values), self.split(values)
        spread = [xp.broadcast_to(part.max(0), part.shape) for part in quadratic]
        return gather([linear, *spread, *(xp.broadcast_to(part.max(), part.shape) for part in matrices)])

    def weigh(self, weights: Weights, rows: Array) -> Array:
        _, quadratic, matrices = self.split(rows)
        linear, diagonals, _ = self.split(weights.diagonal * rows)
        parts = [
            own + spike * (spike * v).sum(0) for own, spike, v in zip(diagonals, weights.spikes, quadratic)
        ]
        for basis, matrix in zip(weights.bases, matrices):
            parts.append(_symmetric(basis.T @ (basis @ matrix @ basis.T) @ basis))
        return gather([linear, *parts])


def gather(parts: list[Array]) -> Array:
    return join([part.reshape(-1) for part in parts])


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def reflection(part: Array) -> np.ndarray:
    """J = diag(1, −1, …, −1), as a column."""
    return (2 * np.eye(len(part), 1) - 1).astype(part.dtype)


def _length(u: Array) -> Array:
    """√(uᵀJu), without cancelling twice."""
    tail = library(u).sqrt((u[1:] ** 2).sum(0))
    return library(u).sqrt((u[0] - tail) * (u[0] + tail))


def _boost(w: Array, u: Array) -> Array:
    """The hyperbolic rotation that takes the cone's axis to the unit point w."""
    across = (w[1:] * u[1:]).sum(0)
    return join([(w[0] * u[0] + across)[None], u[1:] + (u[0] + across / (1 + w[0])) * w[1:]])


class SecondOrder:
    """W = stretch·boost(w), with W·dual = W⁻¹·slack = point."""

    def __init__(self, slack: Array, dual: Array) -> None:
        xp, self._flip = library(slack), reflection(slack)
        self._slack, lengths = slack, (_length(slack), _length(dual))
        s, z = slack / lengths[0], dual / lengths[1]
        self._w = (s + self._flip * z) / xp.sqrt(2 + 2 * (s * z).sum(0))
        self._stretch, self._size = xp.sqrt(lengths[0] / lengths[1]), xp.sqrt(lengths[0] * lengths[1])
        self._point = self._stretch * _boost(self._w, dual) / self._size  # of unit length
        self.diagonal = -self._flip / self._stretch**2
        self.spike = 2**0.5 * self._flip * self._w / self._stretch

    def scaled(self, slack: Array, dual: Array) -> tuple[Array, Array]:
        return _boost(self._flip * self._w, slack) / self._stretch, self._stretch * _boost(self._w, dual)

    def rate(self, slack: Array, dual: Array) -> Array:
        """One over the longest step along these changes that stays in the cone."""
        xp = library(slack)
        seen = (_boost(self._flip * self._point, change) / self._size for change in self.scaled(slack, dual))
        return xp.maximum(*((xp.sqrt((u[1:] ** 2).sum(0)) - u[0]).max() for u in seen))

    def centring(self, target: Array, slack: Array, dual: Array) -> Array:
        """W(point \\ (target·e − Mehrotra's second-order term)) − slack."""
        (u, v), p = self.scaled(slack, dual), self._point
        head, tail = target - (u * v).sum(0), -(u[0] * v[1:] + v[0] * u[1:])
        first = p[0] * head - (p[1:] * tail).sum(0)
        quotient = join([first[None], (tail - first * p[1:]) / p[0]]) / self._size
        return self._stretch * _boost(self._w, quotient) - self._slack


class Semidefinite:
    """Rᵀ·dual·R = basis·slack·basisᵀ = diag(point), where basis = R⁻¹."""

    def __init__(self, slack: Array, dual: Array) -> None:
        xp, self._slack, lower = library(slack), slack, cholesky(slack)
        squares, vectors = eigh(xp.nan_to_num(_symmetric(lower.T @ dual @ lower)))
        self._point = xp.sqrt(squares)
        self._forward = lower @ vectors / xp.sqrt(self._point)
        self.basis = self._forward.T @ dual / self._point[:, None]

    def scaled(self, slack: Array, dual: Array) -> tuple[Array, Array]:
        return self.basis @ slack @ self.basis.T, self._forward.T @ dual @ self._forward

    def rate(self, slack: Array, dual: Array) -> Array:
        xp = library(slack)
        sizes = xp.sqrt(self._point * self._point[:, None])
        return xp.maximum(
            *(-eigh(xp.nan_to_num(change / sizes))[0][0] for change in self.scaled(slack, dual))
        )

    def centring(self, target: Array, slack: Array, dual: Array) -> Array:
        u, v = self.scaled(slack, dual)
        aim = target * np.eye(len(u), dtype=u.dtype) - _symmetric(u @ v)
        quotient = 2 * aim / (self._point + self._point[:, None])
        return _symmetric(self._forward @ quotient @ self._forward.T) - self._slack


class Scaling:
    """Of all the cones that are not linear."""

    def __init__(self, cones: Cones, slack: Array, dual: Array) -> None:
        self._cones, (_, *slacks), (_, *duals) = cones, cones.split(slack), cones.split(dual)
        self._quadratic = [SecondOrder(*pair) for pair in zip(slacks[0], duals[0])]
        self._matrices = [Semidefinite(*pair) for pair in zip(slacks[1], duals[1])]

    def weights(self, linear: Array) -> Weights:
        none = [np.zeros(side**2, linear.dtype) for side in self._cones.semidefinite]
        diagonal = gather([linear, *(cone.diagonal for cone in self._quadratic), *none])
        spikes = tuple(cone.spike for cone in self._quadratic)
        return Weights(diagonal, spikes, tuple(cone.basis for cone in self._matrices))

    def _each(self, slack: Array, dual: Array) -> Iterator[tuple[SecondOrder | Semidefinite, Array, Array]]:
        (_, *slacks), (_, *duals) = self._cones.split(slack), self._cones.split(dual)
        return zip([*self._quadratic, *self._matrices], slacks[0] + slacks[1], duals[0] + duals[1])  # type: ignore[return-value]

    def rates(self, slack: Array, dual: Array) -> list[Array]:
        return [cone.rate(*changes) for cone, *changes in self._each(slack, dual)]

    def centring(self, target: Array, slack: Array, dual: Array) -> list[Array]:
        return [cone.centring(target, *changes) for cone, *changes in self._each(slack, dual)]
