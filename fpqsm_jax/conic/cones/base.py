"""What the interior-point method asks of a cone."""

from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from ..._core.arrays import Array, epsilon
from ..._core.node import Node

_LEAST_SHARE = 0.75  # as a power of eps: the nearest to a cone's boundary that rounding leaves inside it


class Weights(NamedTuple):
    """A positive semidefinite map D of the rows of one cone, or of all.

    It is diag(`diagonal`), plus spike·spikeᵀ for each of `spikes`, plus X ↦ Bᵀ(B·X·Bᵀ)B for each of `bases`.
    """

    diagonal: Array
    spikes: tuple[Array, ...]
    bases: tuple[Array, ...]


class ConeScaling(Protocol):
    """The linearised complementarity at one iterate: Δλ = D·(aim − Δs), with D·s = λ.

    It holds D as `Weights` do.
    """

    diagonal: Array
    spikes: tuple[Array, ...]
    bases: tuple[Array, ...]

    def rate(self, slack: Array, dual: Array) -> Array:
        """One over the longest step along these changes that stays in the cone."""

    def corrector(self, target: Array, slack: Array, dual: Array) -> Array:
        """The aim that reaches μ = `target`, given the predictor's changes."""


class Cone(Node):
    """Several cones of one kind. Their rows form an array of `shape`, with a column for each cone."""

    shape: tuple[int, int]
    static: ClassVar[tuple[str, ...]] = ("shape",)
    heads: ClassVar[int] = 0  # the first rows, on which the diagonal of D is negative
    is_symmetric: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def degree(self) -> int:
        """Of the barrier: sᵀλ/μ on the central path."""
        raise NotImplementedError

    @property
    def spike_rows(self) -> tuple[range, ...]:
        """The rows that each spike of D covers."""
        return ()

    @property
    def tied(self) -> np.ndarray:
        """The rows whose size `sizes` takes from other rows."""
        return np.ones(self.shape, bool)

    def sizes(self, squares: Array) -> Array:
        """The squared size that each row should have, given those of its own terms; 0 if unknown."""
        raise NotImplementedError

    def unit(self, sizes: Array) -> tuple[Array, Array]:
        """A slack and a multiplier on the central path at μ = 1, for rows of these sizes."""
        raise NotImplementedError

    def scaling(self, slack: Array, dual: Array) -> ConeScaling:
        raise NotImplementedError

    def central_dual(self, slack: Array) -> Array:
        """−∇F, for the barrier F: the multiplier that puts this slack on the central path at μ = 1."""
        raise NotImplementedError

    def metric(self, sizes: Array) -> Array:
        """The units, near these sizes, in which `projection` measures a slack."""
        return sizes

    def projection(self, v: Array, units: Array, near: Array) -> Array:
        """Onto the dual cone, for v = λ − s in the `metric`. `near` is the slack of a nearby solution."""
        raise NotImplementedError

    def stiffness(self, v: Array, units: Array, near: Array, give: Array) -> Weights | ConeScaling:
        """The D with Δλ = −D·Δs as v moves, out of the `units`. What binds yields by `give`."""
        raise NotImplementedError


def smoothed(value: Array, dual: Array, size: Array, give: Array) -> Array:
    """max(value, 0), smoothed so that its product with the same of −value is about give·dual².

    `dual` and `size` are the largest eigenvalue and the largest in size. So a cone that does not bind adds
    next to no curvature.
    """
    least = epsilon(value) ** _LEAST_SHARE * jnp.where(size > 0, size, 1) ** 2
    product = give * jnp.maximum(dual, 0) ** 2 + least
    return (value + jnp.sqrt(value**2 + 4 * product)) / 2
