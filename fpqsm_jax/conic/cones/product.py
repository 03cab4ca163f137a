"""The cone of a whole program: linear rows first, then the other cones, with semidefinite ones last."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.node import Node
from ..._core.patterns import Indices, Pattern, join
from .base import Cone, ConeScaling, Weights
from .semidefinite import Semidefinite, symmetric


def flattened(parts: Iterable[Array]) -> Array:
    return join([part.reshape(-1) for part in parts])


def joined(linear: Array, each: Sequence[Weights | ConeScaling]) -> Weights:
    """Those of the linear rows and of each curved cone, as one map of all the rows."""
    return Weights(
        flattened([linear, *(own.diagonal for own in each)]),
        tuple(spike for own in each for spike in own.spikes),
        tuple(basis for own in each for basis in own.bases),
    )


class Cones(Node):
    linear: int
    curved: tuple[Cone, ...] = ()
    static = ("linear",)

    @functools.cached_property
    def starts(self) -> list[int]:
        """The first row of each curved cone, and then the number of rows."""
        return np.cumsum([self.linear, *(cone.size for cone in self.curved)]).tolist()

    @property
    def size(self) -> int:
        return self.starts[-1]

    @property
    def sides(self) -> list[int]:
        """Of the semidefinite cones."""
        return [cone.shape[0] for cone in self.curved if isinstance(cone, Semidefinite)]

    @property
    def first_matrix_row(self) -> int:
        return self.size - sum(side**2 for side in self.sides)

    @property
    def has_heads(self) -> bool:
        return any(cone.heads for cone in self.curved)

    @property
    def nonsymmetric_rows(self) -> np.ndarray:
        return np.repeat(
            [False, *(not cone.is_symmetric for cone in self.curved)], np.diff([0, *self.starts])
        )

    def split(self, rows: Array) -> list[Array]:
        """The rows of each curved cone, in its shape."""
        pairs = zip(self.curved, self.starts)
        return [rows[start : start + cone.size].reshape(cone.shape + rows.shape[1:]) for cone, start in pairs]

    def map(self, method: Callable[[Cone], Any], *vectors: Array) -> list[Any]:
        """`method(cone)` for each curved cone, called on its rows of the vectors."""
        return [method(cone)(*parts) for cone, *parts in zip(self.curved, *map(self.split, vectors))]

    def sizes(self, squares: Array) -> Array:
        return flattened([squares[: self.linear], *self.map(lambda cone: cone.sizes, squares)])

    def spiked(self, rows: Array) -> list[Array]:
        """The rows that each spike covers."""
        pairs = zip(self.curved, self.split(rows))
        return [part[own.start : own.stop] for cone, part in pairs for own in cone.spike_rows]

    @functools.cached_property
    def spike_pattern(self) -> Pattern:
        """A row for each spike of each single cone, with the entries of the flattened `Weights.spikes`."""
        covered, owners, count = self.spiked(np.arange(self.size)), [np.zeros(0, int)], 0
        for rows in covered:
            owners.append(np.tile(count + np.arange(rows.shape[1]), len(rows)))
            count += rows.shape[1]
        return Pattern(
            np.concatenate(owners), np.asarray(flattened([owners[0], *covered])), (count, self.size)
        )

    @property
    def head_rows(self) -> Indices:
        parts = zip(self.curved, self.split(np.arange(self.size)))
        return np.concatenate([np.zeros(0, int), *(part[: cone.heads].ravel() for cone, part in parts)])

    def weigh(self, weights: Weights, rows: Array) -> Array:
        """D·rows."""
        plain, spikes, bases = weights.diagonal * rows, iter(weights.spikes), iter(weights.bases)
        parts = [plain[: self.linear]]
        for cone, part, total in zip(self.curved, self.split(rows), self.split(plain)):
            if isinstance(cone, Semidefinite):
                basis = next(bases)
                total = symmetric(basis.T @ (basis @ part @ basis.T) @ basis)
            for own, spike in zip(cone.spike_rows, spikes):
                a, b = own.start, own.stop
                total = join([total[:a], total[a:b] + spike * (spike * part[a:b]).sum(0), total[b:]])
            parts.append(total)
        return flattened(parts)


class Scaling:
    """Of all the curved cones."""

    def __init__(self, cones: Cones, slack: Array, dual: Array) -> None:
        self._cones, self._each = cones, cones.map(lambda cone: cone.scaling, slack, dual)

    def weights(self, linear: Array) -> Weights:
        return joined(linear, self._each)

    def _with(self, slack: Array, dual: Array) -> Iterable[tuple[Any, Array, Array]]:
        return zip(self._each, self._cones.split(slack), self._cones.split(dual))

    def rates(self, slack: Array, dual: Array) -> list[Array]:
        return [own.rate(*changes) for own, *changes in self._with(slack, dual)]

    def correctors(self, target: Array, slack: Array, dual: Array) -> list[Array]:
        return [own.corrector(target, *changes) for own, *changes in self._with(slack, dual)]
